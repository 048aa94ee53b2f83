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
