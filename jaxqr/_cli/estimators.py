"""The subcommands, and each one's flags. The defaults are the functions' own, and not set here."""

from typing import Any, NamedTuple

from jaxqr._cli import values

# For each argument of a function, what argparse needs to know of its flag.
Flags = dict[str, dict[str, Any]]


class Subcommand(NamedTuple):
    purpose: str
    examples: tuple[str, ...]
    model: Flags
    standard_errors: Flags
    has_policies: bool = True


def _list(text: str) -> dict[str, Any]:
    return {"type": values.numbers, "metavar": "LIST", "help": text}


def _column(text: str) -> dict[str, Any]:
    return {"metavar": "COLUMN", "help": text}


def _count(text: str) -> dict[str, Any]:
    return {"type": int, "metavar": "N", "help": text}


def _choice(choices: str, text: str) -> dict[str, Any]:
    """The first choice is the function's default."""
    return {"choices": choices.split(), "help": f"{text} (default: {choices.split()[0]})"}


def _standard_errors(vcovs: str = "", densities: str = "adaptive silverman ker nid") -> Flags:
    return {
        "cluster": {
            **_column("the groups within which rows may be dependent; for two ways, as firm,year"),
            "action": "append",
        },
        "vcov": _choice(
            f"auto robust iid hac bootstrap jackknife {vcovs}", "the kind of standard errors"
        ),
        "density": _choice(densities, "how --vcov auto estimates the residual's density"),
        "time": _column("what orders the rows of a series or a panel, whose errors may persist"),
        "lags": _count("for a series (default: the cube root of the number of rows)"),
        "draws": _count("for bootstrap (default: 200)"),
        "seed": _count("for bootstrap and --uniform (default: 0)"),
    }


_TAU = {"tau": _list("quantiles, as 0.1,0.5 or FIRST:LAST:STEP (default: 0.5)")}
_SHARED: Flags = {
    "bias_correction": _choice("auto jackknife none", "for fixed effects with few rows each"),
    "weights": _column("sampling weights"),
}
_WITH_OPTIMAL_WEIGHTS = _SHARED | {
    "optimal_weights": {"action": "store_true", "help": "weight each row by its density too"}
}
_STRUCTURAL = {
    "tau1": _list(
        "quantiles of the outcome's shock, as 0.1,0.5 or FIRST:LAST:STEP (default: 0.1:0.9:0.1)"
    ),
    "tau2": _list("quantiles of the endogenous variable's shock (default: 0.1:0.9:0.1)"),
    "model": _choice("location-scale location scale", "how the shocks enter the outcome"),
    "control": _choice("rank residual scaled", "what stands for the first stage's shock"),
    **_WITH_OPTIMAL_WEIGHTS,
    "average_weights": _column("weights for averaging the rows' effects"),
}
_ENGEL = 'budgets.csv "food ~ kids + [spending ~ income]"'

ESTIMATORS = {
    "quantreg": Subcommand(
        "conditional quantiles",
        (
            'wages.csv "np.log(wage) ~ educ + C(region)" --tau 0.1,0.5,0.9',
            'wages.dta "wage ~ educ" --tau 0.05:0.95:0.05 --cluster firm --plot paths.pdf',
        ),
        {
            **_TAU,
            "bandwidth": {
                "type": float,
                "metavar": "NUMBER",
                "help": "smooth the loss by this much, in the outcome's units (default: 0, exact)",
            },
            **_WITH_OPTIMAL_WEIGHTS,
        },
        _standard_errors(),
    ),
    "control-variate": Subcommand(
        "a continuous endogenous variable's effect, over the quantiles of both shocks",
        (f"{_ENGEL} --output effects.csv", f"{_ENGEL} --tau2 0.25,0.5,0.75 --plot surface.png"),
        _STRUCTURAL,
        _standard_errors(),
    ),
    "average-derivative": Subcommand(
        "the effects of control-variate, on weaker assumptions",
        (f"{_ENGEL} --tau1 0.1,0.5 --tau2 0.5",),
        _STRUCTURAL,
        _standard_errors(),
        has_policies=False,
    ),
    "ivqr": Subcommand(
        "instrumental variable quantile regression; the endogenous variable may be binary",
        ('savings.dta "assets ~ age + [plan ~ eligible]" --tau 0.1:0.9:0.1',),
        {
            **_TAU,
            "method": _choice("inverse smooth", "search over effects, or solve smoothed equations"),
            "grid": {
                **_list("for inverse, the only effects to try; once for each endogenous column"),
                "action": "append",
            },
            "norm": {
                "type": values.matrix,
                "metavar": "MATRIX",
                "help": "for inverse, the objective's matrix, as '1,0;0,1' (default: Wald's)",
            },
            "bandwidth": _list("for smooth: one, or one for each quantile (default: a plug-in)"),
            "instruments": _choice("projected raw", "fit the endogenous columns on them, or not"),
            **_WITH_OPTIMAL_WEIGHTS,
        },
        _standard_errors(),
    ),
    "two-stage": Subcommand(
        "two-stage quantile regression",
        (f"{_ENGEL} --first-stage trimmed --q optimal",),
        {
            **_TAU,
            "first_stage": {
                "type": values.first_stage,
                "metavar": "{ols,trimmed,median,quantile,NUMBER}",
                "help": "how to fit the first stage, or at which one quantile (default: ols)",
            },
            "q": {
                **_list("the outcome's weight against its fit, or 'optimal' (default: 1)"),
                "type": values.numbers_or_optimal,
            },
            "trim": {
                "type": float,
                "metavar": "SHARE",
                "help": "for trimmed, the share left out in each tail (default: 0.25)",
            },
            **_SHARED,
        },
        _standard_errors(),
        has_policies=False,
    ),
    "mmqr": Subcommand(
        "quantiles via moments",
        ('panel.parquet "wage ~ union | person + year" --tau 0.25,0.75 --cluster person',),
        {**_TAU, **_SHARED},
        {
            **_standard_errors("gls", "nid silverman ker"),
            "influence": _choice(
                "exact rowwise mmqreg",
                "how the uncertainty of the location and the scale carries over",
            ),
        },
    ),
}
