"""The method `counterfactual`, and its result."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice
from jaxqr._data.messages import command, quietly, warn
from jaxqr._model.result import DECILES, ModelResult
from jaxqr._policies.policy import PolicyLike
from jaxqr._results.estimates import Names, TwoDistributions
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
        self,
        policy: PolicyLike,
        tau: ArrayLike = DECILES,
        baseline: PolicyLike | None = None,
        *,
        statistic: Literal["quantile", "mean", "variance", "gini"] = "quantile",
        by: Names = None,
    ) -> Any:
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
            statistic: What to report in place of the quantiles: "mean", "variance" or "gini".
            by: A column, or several, for each of whose groups to report it.

        Returns:
            A `Counterfactual`; or with `by`, `Fits` that hold one for each group.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, method="smooth")
            >>> policy = fit.counterfactual({"d": 3}, 0.5, baseline={"d": 2})
            >>> round(float(policy.coef()[0.5, "effect"]), 1)
            0.5
        """
        # Few fits are asked for a policy, and the others should not wait for it to load.
        from jaxqr._data.subgroups import subgroups
        from jaxqr._model.joint import Member
        from jaxqr._model.several import Fits
        from jaxqr._policies.function import counterfactual

        check_choice("statistic", statistic, ["quantile", "mean", "variance", "gini"])
        model = self._policy_plan(), self._facts, bool(self._table.is_weak.any()), self._tabulate
        moment: Any = None if statistic == "quantile" else statistic
        asked = policy, tau, baseline, moment
        data, used = self._estimation.sample.source
        fits, members = {}, []
        for label, rows in subgroups(data, by, used):
            with quietly():
                pools, table, facts, observed = counterfactual(*model, *asked, rows)
            fits[label] = Counterfactual(table, facts, observed)
            members.append(Member(fits[label]._table, pools.choice, pools.options, used))
        texts = dict.fromkeys(text for own in fits.values() for text in own._facts.warnings)
        warn(text for text in texts if text not in self._facts.warnings)
        return fits[""] if by is None else Fits(fits, members, data)

    def _policy_plan(self) -> "Plan":
        raise ValueError(
            "This estimator gives effects, and not the whole distribution that a policy needs. Use "
            f"{command('control_variate')} or ivqr."
        )
