"""Decompositions of a gap between two groups: their subcommand."""

from argparse import ArgumentTypeError

from jaxqr._families.rif import STATISTIC_FLAGS
from jaxqr._model.flags import Subcommand, choice_flag, column_flag, marginal_error_flags


def _named_terms(text: str) -> tuple[str, list[str]]:
    name, equals, terms = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected a name and terms, as 'skill=educ+exper'; got {text!r}")
    return name.strip(), [term.strip() for term in terms.split("+")]


SUBCOMMANDS = {
    "decompose": Subcommand(
        "why two groups' distributions differ",
        (
            'wages.csv "np.log(wage) ~ educ + exper" --by female --plot gap.pdf',
            'wages.csv "wage ~ educ + exper" --by female --method rif --statistic gini',
        ),
        {
            "by": column_flag("the two groups"),
            "method": choice_flag("quantreg reweighting rif", "how to find the counterfactual"),
            "reference": {"metavar": "VALUE", "help": "the group whose returns it takes"},
            **STATISTIC_FLAGS,
            "reweight": {"action": "store_true", "help": "with --method rif, reweight first"},
            "groups": {
                "type": _named_terms,
                "action": "append",
                "metavar": "'NAME=TERM+TERM'",
                "help": "with --method rif, sum these terms' parts; may be repeated",
            },
        },
        marginal_error_flags(),
        has_policies=False,
        place=8,
    ),
}
