"""The library's messages, which speak of Python arguments, in the words of the command line."""

import re

_ARGUMENT = (
    "(vcov|cluster|method|first_stage|instruments|density|influence|model|q|trim|bandwidth|"
    "weights|average_weights|optimal_weights|time|lags|draws|seed|grid|norm|level|tau[12]?)"
)
_MENTIONS = (
    rf"(?<![\w(]){_ARGUMENT}='([\w-]+)'",
    rf"^{_ARGUMENT}(?= (?:must|has no|goes only) )",
    rf"(?<=The argument ){_ARGUMENT}\b",
    r"(?:(?<=go with )|(?<=use )|(?<=leave ))(cluster)\b",
)
_PHRASES = {
    "predict(rearrange=True) puts": "In Python, predict(rearrange=True) puts",
    "confidence_set() and test_effect()": "Python's confidence_set() and test_effect()",
    "See confidence_set()": "See confidence_set() in Python",
    "Convert it with pd.to_numeric": "Correct it in the file",
    "and q=1": "and --q 1",
}
_ESTIMATOR = r"(?<![\w'])(control_variate|average_derivative|two_stage)(?![\w'])"


def flag(argument: str) -> str:
    """The flag of a function's argument."""
    return f"--{argument.replace('_', '-')}"


def reworded(message: str) -> str:
    """An error or a warning, with flags in place of arguments."""
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    for mention in _MENTIONS:
        message = re.sub(mention, lambda m: " ".join([flag(m[1]), *m.groups()[1:]]), message)
    message = message.replace("The argument --", "--")
    return re.sub(_ESTIMATOR, lambda match: match[0].replace("_", "-"), message)


def reworded_summary(summary: str) -> str:
    """A summary whose advice fits the command line. The formula and the terms stay as they are."""
    lines = summary.replace("; tidy() has every", "; --output has every").split("\n")
    return "\n".join(reworded(line) if line.startswith("Warning: ") else line for line in lines)


def explain(error: BaseException) -> str:
    """One line for any error."""
    message = " ".join(line.strip() for line in str(error).strip().splitlines()[:2])
    if isinstance(error, MemoryError) and " needs at least " in message:
        return message
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in message:
        return "Out of memory. Try fewer dummies, quantiles or rows."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError):
        return reworded(message)
    return f"{type(error).__name__}: {message}"
