"""How the `induce` command passes a user's files to the readers."""

import json

import pytest

import plasticity_jax as pj
from plasticity_jax.cli.induce import command


def test_a_subtracted_baseline_is_stated_by_a_word(tmp_path, capsys):
    (path := tmp_path / "v.csv").write_text("t_ms,v_mV\n0,0\n5,60\n20,0\n")
    with pytest.raises(pj.InputError, match="State baseline="):
        command("clopath", [], pre="1", voltage=path)
    command("clopath", ["baseline=subtracted", "bounds=none"], pre="1", voltage=path, as_json=True)
    protocol = pj.voltage_trace(([0, 5, 20], [0, 60, 0]), [1], baseline="subtracted")
    dw = json.loads(capsys.readouterr().out)["dw"]
    assert dw != 0 and dw == pytest.approx(pj.induce(pj.Clopath(), protocol))


def test_a_rule_from_a_file_keeps_its_own_bounds(tmp_path, capsys):
    (file := tmp_path / "mine.py").write_text(
        "import plasticity_jax as pj\nrule = pj.chain(pj.PairSTDP(a_plus=9.0), pj.Clip(0.0, 2.0))\n"
    )
    for words, w in (([], 2), (["w_max=3"], 3), (["a_plus=0"], 0.5)):
        command(f"{file}:rule", words, pre="0", post="10", as_json=True)
        assert json.loads(capsys.readouterr().out)["w"] == w
    with pytest.raises(pj.InputError, match="TsodyksMarkram is no learning rule"):
        command("tsodyks_markram", [], pre="0")
