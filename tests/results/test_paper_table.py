"""`jaxqr.table`, its files, and what a summary shows."""

import re
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._cli.main import main
from tests.datasets import real, triangular

DATA, TAUS = triangular(), [0.25, 0.75]
RISKY = r"=[a_b] & \input{x} 5% <i>"


def test_the_pseudo_r2_equals_rs():
    fit = jaxqr.quantreg("sfood ~ ltotexpend + age + kids", real("expendshares"), [0.1, 0.5, 0.9])
    # 1 - rq(sfood ~ ltotexpend + age + kids, tau)$rho / rq(sfood ~ 1, tau)$rho, in quantreg 5.94
    assert_allclose(fit.pseudo_r2, [0.150101170, 0.179457019, 0.147307475], atol=1e-9)


def test_weights_count_as_copies_in_the_pseudo_r2():
    data = DATA.assign(w=DATA.w.round())
    copies = jaxqr.quantreg("y ~ x", data.loc[data.index.repeat(data.w)], TAUS)
    assert_allclose(jaxqr.quantreg("y ~ x", data, TAUS, weights="w").pseudo_r2, copies.pseudo_r2)


def test_the_cells_and_the_foot(tmp_path):
    plain = jaxqr.quantreg("y ~ x + d + g | school", DATA, TAUS)
    surface = jaxqr.control_variate("y ~ x + [d ~ z]", DATA, TAUS, [0.2, 0.5, 0.8])
    found = jaxqr.table({"A": plain, "B": surface}, ["d", "g"], labels={"d": "Dose"}, digits=2)
    body, foot = found.cells.loc["estimates"], found.cells.loc["foot"]
    assert body.index.tolist() == ["Dose", "", "g[T.b]", "", "g[T.c]", ""]
    rows = pd.concat([plain.tidy(), surface.tidy().query("tau2 == 0.5")]).query("term == 'd'")
    assert body.iloc[0].tolist() == [f"{own:.2f}***" for own in rows.estimate]
    assert body.iloc[1].tolist() == [f"({own:.2f})" for own in rows.std_error]
    assert foot.T.to_dict("list") == {
        "school fixed effects": ["Yes", "Yes", "No", "No"],
        "Estimator": ["Quantile regression"] * 2 + ["Control variate"] * 2,
        "Quantile": ["0.25", "0.75", "(0.25, 0.5)", "(0.75, 0.5)"],
        "Observations": ["1,500"] * 4,
        "Clusters": ["60", "60", "", ""],
        "First-stage F": ["", "", *[f"{surface.first_stage_f[0.5, 'd']:,.1f}"] * 2],
        "Pseudo R²": [*(f"{own:.3f}" for own in plain.pseudo_r2), "", ""],
    }
    plain.save(tmp_path / "fit")
    assert jaxqr.table(jaxqr.load(tmp_path / "fit")).cells.equals(jaxqr.table(plain).cells)


def test_an_older_file_has_a_foot_too():
    saved = jaxqr.load(Path(__file__).parents[1] / "saved" / "version_3" / "clusters.jaxqr")
    foot = jaxqr.table(saved).cells.loc["foot"].iloc[:, 0]
    assert f"({foot['Clusters']} clusters)" in saved.summary()
    assert saved.summary().startswith(foot["Estimator"])


def test_names_stay_text_in_every_format(tmp_path):
    found = jaxqr.table(jaxqr.quantreg("y ~ x", DATA, TAUS), labels={"x": RISKY})
    for suffix in ("tex", "html", "docx", "xlsx"):
        found.save(tmp_path / f"table.{suffix}")
    escaped = r"={[}a\_b] \& \textbackslash{}input\{x\} 5\% \textless{}i\textgreater{} & "
    assert escaped in (tmp_path / "table.tex").read_text()
    assert r"=[a_b] &amp; \input{x} 5% &lt;i&gt;" in (tmp_path / "table.html").read_text("utf-8")
    wanted = [RISKY, *found.cells.iloc[0]]
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet[3]] == [(own, "s") for own in wanted]
    rows = docx.Document(tmp_path / "table.docx").tables[0].rows
    assert wanted in [[cell.text for cell in row.cells] for row in rows]


def test_one_command_gives_the_same_table_and_runs_the_tests(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("in.csv", index=False)
    flags = ["--also", "y ~ d + x | school", "--tau", "0.25,0.75", "--terms", "d,x"]
    flags += ["--label", "d=Dose", "--test-equal", "d", "--output", "a.tex", "--output", "a.csv"]
    assert main(["quantreg", "in.csv", "y ~ d", *flags]) == 0
    fits = jaxqr.quantreg(["y ~ d", "y ~ d + x | school"], DATA, TAUS)
    jaxqr.table(fits, ["d", "x"], labels={"d": "Dose"}).save("b.tex")
    assert Path("a.tex").read_text() == Path("b.tex").read_text()
    assert set(pd.read_csv("a.csv").term) == {"d | (1)", "d | (2)", "x | (2)"}
    assert str(fits.test_equal("d")) in capsys.readouterr().out


def test_the_command_line_gives_marginal_effects_and_their_tests(tmp_path, capsys):
    DATA.to_csv(source := tmp_path / "in.csv", index=False)
    flags = ["--marginal-effects", "--wald", "x = 3", "--sup-test", "x", "--null", "nonnegative"]
    assert main(["quantreg", str(source), "y ~ x + I(x**2)", *flags]) == 0
    wanted, text = jaxqr.quantreg("y ~ x + I(x**2)", DATA).marginal_effects(), capsys.readouterr()
    assert f"{wanted.wald('x = 3')}\n\n{wanted.sup_test('x', 'nonnegative')}" in text.out


def test_a_summary_shows_the_median_and_no_rounding():
    assert (
        "tau=0.5 " in jaxqr.quantreg("y ~ x", DATA, [0.1, 0.2, 0.3, 0.4, 0.45, 0.5, 0.9]).summary()
    )
    data = DATA.assign(y=np.round(DATA.z2) / 10 + 0.3)
    fit = jaxqr.quantreg("y ~ x + d", data, [0.45, 0.5])
    assert 0 < abs(fit.coef()[:, "x"]).max() < 1e-12
    assert not re.search(r"e-1\d", fit.summary())
