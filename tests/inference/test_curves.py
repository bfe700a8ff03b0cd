import numpy as np
import pytest

import parddc
from parddc.inference.summaries.curves import curves
from parddc.store.folder import RunFolder


def test_a_stored_curve_and_the_models_own_agree_with_the_draws_and_the_logit(tmp_path):
    model, theta = parddc.rust(states=10, discount=0.9), np.array([3.0, -0.2])
    run = parddc.sample(
        model,
        200 * parddc.solve(model, theta).ccp,
        out=tmp_path / "run",
        counterfactuals={"dearer": {"scale": {"theta0": [2, 0.5]}}},
        chains=1,
        warmup=20,
        draws=40,
        progress=False,
    )
    stored, own = curves(RunFolder(run.path), 0.9)
    assert list(stored.x) == [0.5, 2]
    draws = run.draws["posterior"]["dearer_2.replacements"].to_numpy()
    assert stored.mean[1] == pytest.approx(draws.mean())
    assert np.mean((stored.lower[1] <= draws) & (draws <= stored.upper[1])) == pytest.approx(0.9, abs=0.03)
    assert stored.logit[1] == pytest.approx(
        model.outcomes["replacements"](parddc.solve(model, theta * [2, 1]))
    )

    shared = np.isin(own.x, stored.x)
    np.testing.assert_allclose(own.mean[shared], stored.mean)
