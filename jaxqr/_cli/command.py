"""One run: read the file, fit, and write."""

import io
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from jaxqr._cli import interrupts
from jaxqr._cli.flags import Command
from jaxqr._cli.tables import TABLE_FORMATS, long_form
from jaxqr._cli.uses import as_policy, between_commas, check_bare_terms, named_columns, uses_of
from jaxqr._data.messages import nearest_name
from jaxqr._reading.files import read
from jaxqr._reading.request import Hints, composed
from jaxqr._results.storage.archive import draft_beside, write_whole
from jaxqr._results.table import places_matching
from jaxqr._results.table_formats import SUFFIXES, as_file

_FIGURE_FORMATS = (".png", ".pdf", ".svg")
_POLICIES = "policy", "baseline"


def run(command: Command) -> None:
    """Raise whatever goes wrong, as early as it can be known."""
    for flag, paths, suffixes in (
        ("--output", command.output, (*TABLE_FORMATS, *SUFFIXES)),
        ("--plot", command.plot, _FIGURE_FORMATS),
        ("--fixed-effects", command.fixed_effects, (*TABLE_FORMATS, ".tex")),
    ):
        for path in paths:
            check_destination(flag, path, suffixes, command.file)
    if set(map(Path.resolve, command.output)) & set(map(Path.resolve, command.fixed_effects)):
        raise ValueError("--fixed-effects and --output name the same file. Change one.")
    formula, options = _typed(command.formula), dict(command.options)
    options |= {name: _typed(column).strip() for name, column in named_columns(options).items()}
    if "cluster" in options:
        options["cluster"] = [_typed(text).strip() for text in options["cluster"]]
    texts = {
        key: list(map(_typed, command.policy[key])) for key in _POLICIES if key in command.policy
    }
    also, by = list(map(_typed, command.also)), _typed(command.policy.get("policy_by", "")) or None
    policies = [text for own in texts.values() for text in own]
    uses = uses_of(formula, options | {"policy_by": by}, policies, also)
    data, notes = read(command.file, uses, Hints(**command.reading))
    check_bare_terms(data, uses)
    asked: dict[str, Any] = {key: as_policy(own, data.columns) for key, own in texts.items()}
    for name in {"policy_tau", "policy_statistic"} & command.policy.keys():
        asked[name.removeprefix("policy_")] = command.policy[name]
    for note in notes:
        print(f"jaxqr: note: {note}", file=sys.stderr)
    if "cluster" in options:
        ways = ([text] if text in data else between_commas(text) for text in options["cluster"])
        options["cluster"] = [name for names in ways for name in names]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        # Some libraries' deprecations are of both kinds.
        warnings.simplefilter("ignore", DeprecationWarning)
        fit = getattr(jaxqr, command.function)(
            [formula, *also] if also else formula, data, **options
        )
        derived = asked or "marginal_effects" in command.shown
        if isinstance(fit, jaxqr.Fits) and (derived or command.fixed_effects):
            raise ValueError(
                "--policy, --marginal-effects and --fixed-effects take one fit. Give one formula "
                "with one outcome, and leave --by out."
            )
        results = [fit]
        if derived:
            results += [fit.counterfactual(**asked, by=by) if asked else fit.marginal_effects()]
        # The files come first, so that a closed pipe cannot cost them.
        try:
            files = _files(fit, results[-1], command)
            with interrupts.deferred():
                write_whole(files)
        finally:
            print("\n\n".join(own.summary() for own in results), flush=True)
        for test in _tests(results[-1], command.tests):
            print(f"\n{test}", flush=True)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in results[-1]._facts.warnings:
            print(f"jaxqr: warning: {message}", file=sys.stderr)


def _typed(argument: str) -> str:
    """An argument as the file's names will be spelt, even if the locale is ASCII."""
    if any("\udc80" <= character <= "\udcff" for character in argument):
        argument = os.fsencode(argument).decode("utf-8", "replace")
    return composed(argument)


def _tests(result: Any, asked: dict[str, Any]) -> Iterator[Any]:
    if "wald" in asked:
        yield result.wald(list(map(_typed, asked["wald"])))
    for term in map(_typed, asked.get("test_equal", ())):
        yield result.test_equal(term)
    for term in map(_typed, asked.get("sup_test", ())):
        yield result.sup_test(term, asked.get("null", "zero"))


def _matching(result: Any, names: list[str]) -> list[str]:
    """The result's terms that these names stand for."""
    terms = result._table.terms
    for name in (name for name in names if not places_matching(terms, name)):
        raise ValueError(f"--terms names {name!r}, which is no term. {nearest_name(name, terms)}")
    return [terms[at] for name in names for at in places_matching(terms, name)]


def _files(fit: Any, shown: Any, command: Command) -> dict[Path, bytes]:
    lists = map(_typed, command.shown.get("terms", ()))
    # A comma within brackets is part of a term.
    names = [own.strip() for text in lists for own in re.split(r",(?![^(\[]*[)\]])", text)]
    terms, labels = _matching(shown, names), command.shown.get("label", ())

    def table(suffix: str) -> bytes:
        if suffix in SUFFIXES:
            texts = {_typed(name): _typed(text) for name, text in labels}
            found = jaxqr.table(shown, names or None, labels=texts)
            return as_file(found.cells, found.note, suffix)
        tidy = shown.tidy(**command.band)
        return TABLE_FORMATS[suffix](tidy[tidy.term.isin(terms)] if terms else tidy).encode()

    def effects(suffix: str) -> bytes:
        if suffix in TABLE_FORMATS:
            return TABLE_FORMATS[suffix](long_form(fit.fixed_effects())).encode()
        cells = fit.fixed_effects().map("{:#.4g}".format).rename(index=str, columns=str)
        cells.columns = pd.MultiIndex.from_frame(cells.columns.to_frame())
        return as_file(cells, "", suffix)

    drawn: Any = terms or None
    if isinstance(shown, jaxqr.Fits):
        drawn = list(dict.fromkeys(term.rpartition(" | ")[0] for term in terms)) or None
    elif len(shown._table.grid) > 1 and terms:
        drawn = terms[0]
    return {
        **{path: table(path.suffix.lower()) for path in command.output},
        **{path: effects(path.suffix.lower()) for path in command.fixed_effects},
        **{path: _figure(shown, drawn, command.band, path.suffix) for path in command.plot},
    }


def _figure(fit: Any, terms: Any, band: dict[str, Any], suffix: str) -> bytes:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure, image = np.ravel(fit.plot(terms, **band))[0].figure, io.BytesIO()
    figure.savefig(image, format=suffix.lower()[1:], dpi=200)
    plt.close(figure)
    return image.getvalue()


def check_destination(flag: str, path: Path, suffixes: Collection[str], source: Path) -> None:
    """Raise now what writing would raise after a long fit."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in one of {', '.join(suffixes)}; got {str(path)!r}.")
    if path.exists():
        if source.exists() and path.samefile(source):
            raise ValueError(f"{flag} would overwrite the data in {path}. Choose another name.")
        if not (path.is_file() and os.access(path, os.W_OK)):
            raise ValueError(f"{flag} cannot replace {path}, which is not a writable file.")
    probe = draft_beside(path)
    try:
        with interrupts.deferred():
            probe.touch(exist_ok=False)
            probe.unlink()
    except OSError as error:
        raise ValueError(f"{flag} cannot write in {probe.parent}: {error.strerror}.") from error
