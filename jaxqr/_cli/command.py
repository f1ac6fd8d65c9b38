"""One run: read the file, fit, and write."""

import io
import os
import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

import jaxqr
from jaxqr._cli import interrupts
from jaxqr._cli.flags import Command
from jaxqr._cli.tables import TABLE_FORMATS, long_form
from jaxqr._cli.uses import as_policy, between_commas, check_bare_terms, named_columns, uses_of
from jaxqr._reading.files import read
from jaxqr._reading.request import Hints, composed
from jaxqr._results.storage.archive import draft_beside, write_whole

_FIGURE_FORMATS = (".png", ".pdf", ".svg")
_POLICIES = "policy", "baseline"


def run(command: Command) -> None:
    """Raise whatever goes wrong, as early as it can be known."""
    for flag, paths, suffixes in (
        ("--output", command.output, TABLE_FORMATS),
        ("--plot", command.plot, _FIGURE_FORMATS),
        ("--fixed-effects", command.fixed_effects, TABLE_FORMATS),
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
    uses = uses_of(formula, options, [text for own in texts.values() for text in own])
    data, notes = read(command.file, uses, Hints(**command.reading))
    check_bare_terms(data, uses)
    asked: dict[str, Any] = {key: as_policy(own, data.columns) for key, own in texts.items()}
    if "policy_tau" in command.policy:
        asked["tau"] = command.policy["policy_tau"]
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
        fit = getattr(jaxqr, command.function)(formula, data, **options)
        results = [fit, fit.counterfactual(**asked)] if asked else [fit]
        # The files come first, so that a closed pipe cannot cost them.
        try:
            files = _files(fit, results[-1], command)
            with interrupts.deferred():
                write_whole(files)
        finally:
            print("\n\n".join(own.summary() for own in results), flush=True)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in results[-1]._facts.warnings:
            print(f"jaxqr: warning: {message}", file=sys.stderr)


def _typed(argument: str) -> str:
    """An argument as the file's names will be spelt, even if the locale is ASCII."""
    if any("\udc80" <= character <= "\udcff" for character in argument):
        argument = os.fsencode(argument).decode("utf-8", "replace")
    return composed(argument)


def _files(fit: Any, shown: Any, command: Command) -> dict[Path, bytes]:
    def as_text(path: Path, table: Any) -> bytes:
        return TABLE_FORMATS[path.suffix.lower()](table).encode()

    return {
        **{path: as_text(path, shown.tidy(**command.band)) for path in command.output},
        **{path: as_text(path, long_form(fit.fixed_effects())) for path in command.fixed_effects},
        **{path: _figure(shown, command.band, path.suffix.lower()[1:]) for path in command.plot},
    }


def _figure(fit: Any, band: dict[str, Any], kind: str) -> bytes:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure, image = np.ravel(fit.plot(**band))[0].figure, io.BytesIO()
    figure.savefig(image, format=kind, dpi=200)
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
