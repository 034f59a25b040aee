import matplotlib
import pytest

from dpe_bench import benchmark, sweep


@pytest.mark.parametrize("preset", ["paper", "commute", "sensors"])
def test_both_tables_fit_100_columns(preset, capsys, monkeypatch):
    methods = "greedy,daur" if preset == "paper" else "hindsight,lookahead,greedy,daur"
    results = benchmark(methods, preset, instances=2, progress=False)
    monkeypatch.delenv("COLUMNS", raising=False)
    results.show()
    printed, markdown = capsys.readouterr().out.splitlines(), results.markdown().splitlines()
    rows = [line for line in printed if line.startswith("greedy")]
    assert len(rows) == 2 and "[" in rows[0] and "%" in rows[1]
    assert max(map(len, rows + [line for line in markdown if line.startswith("|")])) <= 100
    assert "server DPE / DAUR & " in results.latex() and "Jain" in results.latex()


@pytest.mark.parametrize(("kind", "truetype"), [("pdf", b"/FontFile2"), ("eps", b"/FontType 42")])
def test_a_saved_figure_has_no_type_3_font(tmp_path, kind, truetype):
    found = sweep("zero", vary={"n_users": [2, 3]}, instances=1, progress=False)
    found.figure().savefig(tmp_path / f"figure.{kind}")
    content = (tmp_path / f"figure.{kind}").read_bytes()
    assert truetype in content and b"/Type3" not in content and b"/FontType 3" not in content
    assert matplotlib.rcParams["pdf.fonttype"] == matplotlib.rcParams["ps.fonttype"] == 3
