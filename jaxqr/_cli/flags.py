"""The parser of the command line."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from jaxqr import __version__
from jaxqr._data.messages import flag
from jaxqr._families import of_each_family
from jaxqr._model.flags import (
    Flags,
    Subcommand,
    checked_by,
    choice_flag,
    level,
    line_numbers,
    numbers,
)
from jaxqr._reading.settings import delimiter_character, known_encoding

_FOUND = (pair for family in of_each_family() for pair in family.SUBCOMMANDS.items())
ESTIMATORS: dict[str, Subcommand] = dict(sorted(_FOUND, key=lambda pair: pair[1].place))
_FILE = {"type": Path, "metavar": "FILE", "action": "append"}
_FILES: Flags = {
    "output": {
        **_FILE,
        "help": "all estimates as .csv or .json, or a table as .tex, .docx, .html or .xlsx",
    },
    "plot": {**_FILE, "help": "the figure: .png, .pdf or .svg; may be repeated"},
}
_EFFECTS: Flags = {"fixed_effects": {**_FILE, "help": "those after '|': .csv, .json or .tex"}}
_ALSO: Flags = {
    "also": {"action": "append", "metavar": "FORMULA", "help": "a further one; may be repeated"}
}


def _label(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"(.*?[^=<>!])=(?!=)(.*)", text, re.DOTALL)):
        raise ValueError(f"expected a name and its label, as 'educ=Years of school'; got {text!r}")
    return match[1].strip(), match[2].strip()


_SHOWN: Flags = {
    "terms": {"action": "append", "metavar": "LIST", "help": "those to write, as educ,exper"},
    "label": {
        "action": "append",
        "type": checked_by(_label),
        "metavar": "'NAME=TEXT'",
        "help": "in a paper's table; may be repeated",
    },
    "marginal_effects": {"action": "store_true", "help": "report those in place of the terms"},
}
_TERM = {"action": "append", "metavar": "TERM"}
_TESTS: Flags = {
    "wald": {"action": "append", "metavar": "TEXT", "help": "as 'x@0.1 = x@0.9'; repeat to join"},
    "test_equal": {**_TERM, "help": "that it is the same at every quantile, or in every fit"},
    "sup_test": {**_TERM, "help": "that it is everywhere as --null says"},
    "null": choice_flag("zero constant nonnegative nonpositive", "of --sup-test"),
}
_ASSIGNMENT = {"action": "append", "metavar": "'COLUMN=VALUE'"}
_POLICY: Flags = {
    "policy": {
        **_ASSIGNMENT,
        "help": "as 'd = d + 1'; the files then hold its effect; may be repeated",
    },
    "baseline": {**_ASSIGNMENT, "help": "likewise (default: the data as they are)"},
    "policy_tau": {"type": numbers, "metavar": "LIST", "help": "(default: 0.1:0.9:0.1)"},
    "policy_statistic": choice_flag("quantile mean variance gini", "of the outcome"),
    "policy_by": {"metavar": "COLUMN", "help": "report it for each of these groups"},
}
_BAND: Flags = {
    "level": {"type": level, "help": "of the intervals in those files (default: 0.95)"},
    "uniform": {"action": "store_true", "help": "make them hold at all quantiles at once"},
}
_READING: Flags = {
    "decimal": {"choices": ["point", "comma"], "help": "the decimal mark of numbers in text"},
    "missing": {
        "action": "append",
        "metavar": "VALUE",
        "help": "a further value that means missing, as -99; may be repeated",
    },
    "delimiter": {
        "type": checked_by(delimiter_character),
        "metavar": "CHAR",
        "help": "or 'tab', or 'space'",
    },
    "encoding": {
        "type": checked_by(known_encoding),
        "metavar": "NAME",
        "help": "as cp1252 or shift-jis",
    },
    "sheet": {"metavar": "NAME", "help": "of a workbook"},
    "table": {"metavar": "NAME", "help": "a file of an archive, or a data frame of an .RData"},
    "row_names": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether each row starts with a name, as R's write.table has it",
    },
    "skip": {
        "type": line_numbers,
        "metavar": "LIST",
        "help": "the lines that are no observations, as 2,3; 0 for none",
    },
    "spellings": {
        "choices": ["merge", "keep"],
        "help": "of labels that differ only in case, spacing or encoding",
    },
    "date_format": {"metavar": "FORMAT", "help": "of the --time column, as %%d/%%m/%%Y"},
}
_FORMATS = "text, Stata, SPSS, SAS, R, Excel, Parquet or Feather; - for standard input"
_CAUTION = "A formula runs as Python code. Do not fit one that you do not trust."


class Command(NamedTuple):
    """What was asked for. The dicts hold only the flags that were given."""

    function: str
    file: Path
    formula: str
    options: dict[str, Any]
    reading: dict[str, Any]
    band: dict[str, Any]
    policy: dict[str, Any]
    output: list[Path]
    plot: list[Path]
    fixed_effects: list[Path]
    also: list[str]
    shown: dict[str, Any]
    tests: dict[str, Any]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxqr: error: {message}\nSee '{self.prog} --help'.\n")


def _settings(description: str, examples: list[str]) -> dict[str, Any]:
    lines = "".join(f"  jaxqr {example}\n" for example in examples)
    return {
        "description": description,
        "epilog": f"examples:\n{lines}\n{_CAUTION}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        # An abbreviation in a script would break when a later release adds a flag.
        "allow_abbrev": False,
        "argument_default": argparse.SUPPRESS,
    }


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    examples = {name: [f"{name} {e}" for e in each.examples] for name, each in ESTIMATORS.items()}
    parser = _Parser(
        "jaxqr",
        "%(prog)s ESTIMATOR FILE FORMULA [flags]",
        **_settings(
            "Quantile regression on a data file. 'jaxqr ESTIMATOR --help' lists the flags.",
            [own[0] for own in examples.values()],
        ),
    )
    parser.add_argument("--version", action="version", version=f"jaxqr {__version__}")
    commands = parser.add_subparsers(
        title="estimators", dest="estimator", metavar="ESTIMATOR", required=True, prog="jaxqr"
    )
    for name, estimator in ESTIMATORS.items():
        command = commands.add_parser(
            name,
            help=estimator.purpose,
            usage="%(prog)s FILE FORMULA [flags]",
            **_settings(f"{name}: {estimator.purpose}", examples[name]),
        )
        command.add_argument("file", type=Path, metavar="FILE", help=_FORMATS)
        command.add_argument("formula", metavar="FORMULA", help="in quotes, as in the examples")
        groups = {
            "the model": estimator.model | _ALSO,
            "standard errors": estimator.standard_errors,
            "the outcome's quantiles under a policy": _POLICY if estimator.has_policies else {},
            "tests, each of which may be repeated": _TESTS,
            "files to write": _FILES | _BAND | _SHOWN | _EFFECTS,
            "reading FILE, where it does not speak for itself": _READING,
        }
        for title, flags in groups.items():
            group = command.add_argument_group(title)
            for argument, settings in flags.items():
                group.add_argument(flag(argument), **settings)
    return parser, commands.choices


def _with_negatives_joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--grid -1:1:0.1` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]|-$", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def parse(arguments: Sequence[str]) -> Command:
    """The command, or else an exit with the help or with status 2."""
    parser, commands = _parsers()
    found, unknown = parser.parse_known_args(_with_negatives_joined(arguments) or ["--help"])
    given, estimator, command = vars(found), ESTIMATORS[found.estimator], commands[found.estimator]

    def among(flags: Flags) -> dict[str, Any]:
        return {name: given[name] for name in flags if name in given}

    if unknown and unknown[0].startswith("--"):
        command.error(f"{found.estimator} has no flag {unknown[0].partition('=')[0]}")
    if unknown:
        command.error(
            f"unexpected {unknown[0]!r}. Put the formula in quotes, and no spaces in a list."
        )
    if among(_BAND) and not among(_FILES):
        command.error("--level and --uniform apply to --output and --plot. Add one of those.")
    if "fixed_effects" in given and "|" not in found.formula:
        command.error("--fixed-effects writes those after a '|', as in 'y ~ x | firm'. Add some.")
    if among(_POLICY) and "policy" not in given:
        command.error("--baseline and the other flags of a policy go with --policy. Add that.")
    if {"terms", "label"} & given.keys() and not among(_FILES):
        command.error("--terms and --label apply to --output and --plot. Add one of those.")
    if "null" in given and "sup_test" not in given:
        command.error("--null goes with --sup-test. Add that.")
    if {"policy", "marginal_effects"} <= given.keys():
        command.error("The files hold a policy or the marginal effects. Ask for one at a time.")
    if "date_format" in given and "time" not in given:
        command.error("--date-format applies to the column of --time. Add that.")
    options = among(estimator.model | estimator.standard_errors)
    if options.get("bias_correction") == "none":
        options["bias_correction"] = None
    if len(options.get("grid", ())) == 1:
        options["grid"] = options["grid"][0]
    return Command(
        found.estimator.replace("-", "_"),
        found.file,
        found.formula,
        options,
        among(_READING),
        among(_BAND),
        among(_POLICY),
        given.get("output", []),
        given.get("plot", []),
        given.get("fixed_effects", []),
        given.get("also", []),
        among(_SHOWN),
        among(_TESTS),
    )
