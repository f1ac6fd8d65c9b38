"""The method `counterfactual`, and its result."""

from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.messages import command
from jaxqr._model.result import DECILES, ModelResult
from jaxqr._policies.policy import PolicyLike
from jaxqr._results.estimates import TwoDistributions
from jaxqr._results.storage.results import BY_QUANTILE, Field
from jaxqr._results.summary import Facts
from jaxqr._results.table import Table

if TYPE_CHECKING:
    from jaxqr._policies.plan import Plan


class Counterfactual(TwoDistributions):
    """The outcome's quantiles under a `baseline` and a policy (`counterfactual`), and the `effect`.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.control_variate("y ~ x + [d ~ z1 + z2]", data, 0.5, 0.5, model="location")
        >>> policy = fit.counterfactual(lambda t: t.assign(d=t.d + 0.2))
        >>> policy.coef()[0.5].index.tolist()
        ['baseline', 'counterfactual', 'effect']
    """

    _kind = "counterfactual"
    _names = "baseline", "policy", "policy"
    _saved: ClassVar[dict[str, Field]] = {"observed": BY_QUANTILE.or_none()}

    def __init__(self, table: Table, facts: Facts, observed: Any) -> None:
        super().__init__(table, facts)
        self._observed = observed

    @property
    def observed(self) -> pd.Series | None:
        """The outcome's own quantiles, if the baseline is the data as they are.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> policy = jaxqr.quantreg("y ~ x", data).counterfactual({"x": 1}, [0.25, 0.75])
            >>> policy.observed.index.tolist()
            [0.25, 0.75]
        """
        return None if self._observed is None else self._by_quantile(self._observed, "observed")


class WithPolicies(ModelResult):
    """The result of a model that may be able to answer a policy."""

    def counterfactual(
        self, policy: PolicyLike, tau: ArrayLike = DECILES, baseline: PolicyLike | None = None
    ) -> Counterfactual:
        """The outcome's quantiles over all rows under a policy, beside those under a baseline.

        It refits the model on a fine grid of its own. `quantreg` and `mmqr` let a policy change
        any regressor. `control_variate` lets it change `d`, and `x` or `z`, which then move `d`.
        After `ivqr`, or `mmqr` with instruments, both the policy and the baseline must set `d` to
        values that do not depend on the observed ones.

        Args:
            policy: New values, as in `{"d": 10}`; or a function from the data frame to a changed
                one, as in `lambda data: data.assign(d=data.d + 1)`.
            tau: The quantiles of the outcome to report.
            baseline: Another policy; by default the data as they are.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, method="smooth")
            >>> policy = fit.counterfactual({"d": 3}, 0.5, baseline={"d": 2})
            >>> round(float(policy.coef()[0.5, "effect"]), 1)
            0.5
        """
        # Few fits are asked for a policy, and the others should not wait for it to load.
        from jaxqr._policies.function import counterfactual

        weak, model = bool(self._table.is_weak.any()), (self._policy_plan(), self._facts)
        return Counterfactual(*counterfactual(*model, weak, self._tabulate, policy, tau, baseline))

    def _policy_plan(self) -> "Plan":
        raise ValueError(
            "This estimator gives effects, and not the whole distribution that a policy needs. Use "
            f"{command('control_variate')} or ivqr."
        )
