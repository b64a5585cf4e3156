import numpy as np
import pytest

import cmg_spiel as cmg
from cmg_spiel.examples import tradeoff


def test_the_risk_follows_the_limit_until_the_cap_stops_binding(tmp_path, capsys):
    tradeoff.main(limits=5, checkpoint_dir=str(tmp_path), plot=str(tmp_path / "tradeoff.png"))
    rows = [line.split() for line in capsys.readouterr().out.strip().splitlines()[1:]]
    assert [row[0] for row in rows] == ["0", "0.05", "0.1", "0.15", "0.2", "none"]
    risks = np.array([float(row[1]) for row in rows])
    free = cmg.solve("cmg_warehouse")
    expected = np.minimum([0, 0.05, 0.1, 0.15, 0.2, 1], free.occupancy[0][0, 1])
    np.testing.assert_allclose(risks, expected, atol=1e-4)
    assert float(rows[-1][2]) == pytest.approx(free.utilities.mean(), abs=1e-4)
    assert (tmp_path / "tradeoff.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.glob("*.json"))) == 6


def test_too_few_limits():
    with pytest.raises(cmg.InputError, match="limits must be at least 2"):
        tradeoff.main(limits=1)
