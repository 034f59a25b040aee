from dpe_bench.paper import market


def test_the_command_draws_the_figure_and_prints_the_scores(tmp_path, capsys):
    market.main([str(tmp_path / "market.png"), "--instances", "1"])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 8 and all(float(line.split(" after 100")[0].split()[-1]) > 0.97 for line in lines)
    assert (tmp_path / "market.png").read_bytes().startswith(b"\x89PNG")
