"""The design columns through which the first stage's shock moves the outcome."""

from typing import Literal, TypeVar

from jaxqr._estimators.triangular.polynomials import (
    ONE,
    Centred,
    D,
    InverseSpread,
    Polynomial,
    V,
    alone,
    product,
)

Model = Literal["location", "scale", "location-scale"]
Control = Literal["rank", "residual", "scaled"]
Part = TypeVar("Part")
# Each column with its name, which two may share.
Named = list[tuple[str, Polynomial]]


def _by_model(model: Model, shifted: list[Part], scaled: list[Part]) -> list[Part]:
    """Of a shock's own terms and their products with `d`, those that the model has."""
    return {"location": shifted, "scale": scaled, "location-scale": shifted + scaled}[model]


def control_variate_columns(model: Model, d: str) -> Named:
    """The control variate takes the shock's place. `d` is the endogenous variable's name."""
    scaled = f"{d}:control_variate", product(alone(D), alone(V))
    return _by_model(model, [("control_variate", alone(V))], [scaled])


def hybrid_columns(model: Model, d: str, first: Named) -> Named:
    """The shock is a combination of `d` and the `first` stage's columns, which enter as it does."""
    shock, special = [(d, alone(D)), *first], {d: f"I({d} ** 2)", "Intercept": d}
    scaled = [(special.get(name, f"{d}:{name}"), product(alone(D), c)) for name, c in shock]
    return _by_model(model, shock, scaled)


def scaled_hybrid_columns(model: Model, d: str, first: Named) -> tuple[Named, Named]:
    """`hybrid_columns` over the spread; and apart, those that a constant and `d` make redundant.

    The spread is a combination of the first stage's columns, of which the first is the constant.
    Once the others are centred, the constant has a weight in it that is never zero. So it can
    always be the one to go, and the floor on the spread does the same whatever their origins.
    """
    columns = [(d, alone(D)), *first]
    d_less_mean, _, *others = (
        (f"center({name})", alone(Centred(column, at))) for at, (name, column) in enumerate(columns)
    )
    name, multiplier = (d, alone(D)) if model == "scale" else d_less_mean
    scaled = [(f"{name}:{own}", product(multiplier, c)) for own, c in (d_less_mean, *others)]
    shifted = [d_less_mean] * (model == "location") + others

    def over_spread(named: Named) -> Named:
        return [(f"{own}/spread", product(c, alone(InverseSpread()))) for own, c in named]

    redundant = _by_model(model, [("1", ONE)], [(name, multiplier)])
    return over_spread(_by_model(model, shifted, scaled)), over_spread(redundant)
