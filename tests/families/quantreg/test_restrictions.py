"""`constraints=` and `noncrossing=`, against R and HiGHS."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import jaxqr
from tests.datasets import expected, panel, real, triangular

DECILES = np.arange(1, 10) / 10


def joint_loss_by_highs(X, y, weights, taus, matrix, least, ordered):
    (n, p), count = X.shape, len(taus)
    rises = sparse.kron(np.diff(np.eye(count)[taus.argsort()], axis=0)[: count * ordered], X)
    limits = sparse.vstack([sparse.csr_array(matrix.reshape(-1, count * p)), rises])
    slack = sparse.eye_array(count * n)
    return optimize.linprog(
        np.r_[np.zeros(count * p), np.kron(taus, weights), np.kron(1 - taus, weights)],
        -sparse.hstack([limits, sparse.csr_array((limits.shape[0], 2 * count * n))]),
        -np.r_[least, np.zeros(rises.shape[0])],
        sparse.hstack([sparse.kron(np.eye(count), X), slack, -slack]),
        np.tile(y, count),
        [(None, None)] * (count * p) + [(0, None)] * (2 * count * n),
    ).fun


def test_constraints_agree_with_r():
    data, theirs = real("barro"), expected("constraints").query("data == 'barro'")
    signs = [f"{name} >= 0" for name in ("mse2", "fse2", "fhe2", "mhe2")] + ["lgdp2 >= -.02"]
    formula = f"y_net ~ {' + '.join(data.columns[1:])}"
    fit = jaxqr.quantreg(formula, data, theirs.tau.unique(), constraints=signs)
    np.testing.assert_allclose(fit.loss, theirs.groupby("tau").loss.first(), rtol=1e-8)
    np.testing.assert_allclose(fit.coef(), theirs.estimate, atol=1e-6)


def test_quantiles_that_cannot_cross_agree_with_highs_on_barro():
    formula, theirs = (
        "y_net ~ lgdp2 + mse2 + lexp2 + Iy2 + gcony2 + lblakp2",
        expected("noncrossing"),
    )
    fit = jaxqr.quantreg(formula, real("barro"), DECILES, noncrossing=True)
    assert fit.loss.sum() == pytest.approx(theirs.loss_joint[0], rel=1e-8)
    assert "quantiles cross: 0" in fit.summary()
    assert "quantiles cross: 35" in jaxqr.quantreg(formula, real("barro"), DECILES).summary()


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize(("count", "rows"), [(300, (12, 60)), (4, (1500, 2500))])
@pytest.mark.parametrize("kind", ["constraints", "noncrossing"])
def test_random_problems_reach_the_objective_of_highs(kind, count, rows):
    rng, bound = np.random.default_rng(3), 0
    for _ in range(count):
        n, ordered = rng.integers(*rows), kind == "noncrossing"
        X = rng.integers(0, 4, (n, 3)) * 1.0 if rng.random() < 0.5 else rng.lognormal(size=(n, 3))
        y, w = X.sum(axis=1) + rng.standard_t(3, n), rng.integers(1, 4, n)
        y = y.round() if rng.random() < 0.5 else y
        data = pd.DataFrame(X, columns=list("abc")).eval("again = a - b").assign(y=y, w=w)
        taus, most = rng.permutation([0.4, 0.42, 0.5]), rng.uniform(0, 3)
        texts = [f"0.9 <= a + 2 * b <= {1 + most}", "c@0.4 = c@0.5 + 0.1"][: 2 - ordered]
        matrix = np.kron(np.eye(3), [[0, 1, 2, 0], [0, -1, -2, 0]])
        least = np.tile([0.9, -1 - most], 3)
        if not ordered:
            equal = np.kron(1.0 * (taus == 0.4) - (taus == 0.5), [0, 0, 0, 1])
            matrix, least = np.vstack([matrix, equal, -equal]), np.r_[least, 0.1, -0.1]
        elif rng.random() < 0.7:
            texts, matrix, least = None, matrix[:0], least[:0]
        options = {"weights": "w", "vcov": "iid", "constraints": texts, "noncrossing": ordered}
        fit = jaxqr.quantreg("y ~ a + b + c + again", data, taus, **options)
        X, coefs = np.column_stack([np.ones(n), X]), fit.coef().to_numpy()
        best = joint_loss_by_highs(X, y, w, taus, matrix, least, ordered)
        assert fit.loss.sum() == pytest.approx(best, rel=1e-8)
        assert (matrix @ coefs >= least - 1e-8).all()
        rises = np.diff(coefs.reshape(3, 4)[taus.argsort()] @ X.T, axis=0)
        assert not ordered or rises.min() > -1e-8
        bound += "They bind" in fit._facts.lines[2]
    assert bound > count / 2


def test_an_interval_holds_the_unrestricted_one_and_is_it_where_nothing_binds():
    data, taus = triangular(400), [0.3, 0.5, 0.3]
    free = jaxqr.quantreg("y ~ x + d", data, taus).tidy()
    bound = jaxqr.quantreg("y ~ x + d", data, taus, constraints="x >= 2.5").tidy()
    np.testing.assert_allclose(bound.query("term == 'x'").estimate, 2.5)
    assert ((bound.conf_low <= free.conf_low) & (bound.conf_high >= free.conf_high)).all()
    slack = jaxqr.quantreg("y ~ x + d", data, taus, constraints="x > 0")
    pd.testing.assert_frame_equal(slack.tidy(), free)
    assert len(slack.plot()) == 3
    assert "None binds" in slack.summary()


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_the_second_stage_is_the_joint_fit_on_its_own_columns():
    data, taus = triangular(150), np.arange(4, 17, 2) / 20
    options = {"control": "residual", "model": "location", "noncrossing": True}
    fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, taus, 0.5, **options)
    data["v"] = data.d - jaxqr.quantreg("d ~ x + z", data).predict()[0.5]
    by_hand = jaxqr.quantreg("y ~ x + d + v", data, taus, noncrossing=True)
    assert "They bind" in by_hand.summary()
    ours, theirs = (own.coef().xs("d", level="term") for own in (fit, by_hand))
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize("control", ["rank", "residual", "scaled"])
@pytest.mark.parametrize("estimator", [jaxqr.control_variate, jaxqr.average_derivative])
def test_a_surface_moves_a_little_and_its_predictions_follow(estimator, control):
    arguments = "y ~ x + [d ~ z]", triangular(400), DECILES, [0.3, 0.7]
    free, joint = (estimator(*arguments, control=control, noncrossing=b) for b in (False, True))
    moves = (joint.coef() - free.coef()) / free.se()
    assert 0 < abs(moves).max() < 2
    assert (joint.se() >= free.se() * (1 - 1e-9)).all()
    assert not np.allclose(joint.predict(), free.predict())
    assert "quantiles cross: 0" in joint.summary() or control != "rank"


def test_constraints_that_conflict_are_named_without_the_others():
    texts = ["x >= 1", "Intercept <= 9", "d >= 0", "x + d <= 0.5"]
    with pytest.raises(ValueError, match=r"can meet 'x >= 1', 'd >= 0', 'x \+ d <= 0.5'\."):
        jaxqr.quantreg("y ~ x + d", triangular(100), constraints=texts)
    with pytest.raises(ValueError, match="No fit meets both"):
        jaxqr.quantreg(
            "y ~ 1", triangular(100), [0.2, 0.8],
            constraints="Intercept@0.2 >= Intercept@0.8 + 1", noncrossing=True,
        )  # fmt: skip


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"constraints": "x"}, "has no >="),
        ("y ~ x", {"constraints": "xx >= 0"}, "no term 'xx'"),
        ("y ~ x", {"noncrossing": True, "bandwidth": 0.1}, "cannot go with bandwidth"),
        ("y ~ x | firm", {"noncrossing": True}, r"C\(firm\)"),
    ],
)
def test_what_cannot_be_done_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.quantreg(formula, panel(200), **options)


def test_a_policy_sorts_its_own_grid_and_so_is_that_of_the_separate_fits():
    fits = (jaxqr.quantreg("y ~ x + d", triangular(300), DECILES, noncrossing=b) for b in (0, 1))
    free, joint = (fit.counterfactual(lambda data: data.assign(d=data.d + 0.1)) for fit in fits)
    pd.testing.assert_frame_equal(joint.tidy(), free.tidy())
