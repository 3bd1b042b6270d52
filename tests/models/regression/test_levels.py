import numpy as np

from dopt.models.regression.hyperparameters import HYPER
from dopt.models.regression.inputs import HIDDEN_LEVEL
from dopt.models.regression.levels import level_effects

N, LEVELS = 4000, 400
FOLDS = np.arange(N) % HYPER.level_folds


def test_hundreds_of_levels_are_recovered_as_well_as_if_the_variances_were_known():
    rng = np.random.default_rng(0)
    truth, levels = rng.normal(0, 0.5, LEVELS), rng.integers(LEVELS, size=N)
    response = rng.normal(10 + truth[levels])
    table = level_effects(levels.astype(np.int32), response, np.ones(N), FOLDS).table
    best = np.bincount(levels, response - 10) / (np.bincount(levels) + 4)
    assert table[-1] == 0
    assert np.std(table[:-1] - truth) < 1.05 * np.std(best - truth)


def test_noise_seldom_gets_effects_and_never_large_ones():
    rng = np.random.default_rng(0)
    tables = []
    for _ in range(100):
        levels = rng.integers(LEVELS, size=N, dtype=np.int32)
        if found := level_effects(levels, rng.normal(size=N), rng.uniform(0.5, 1.5, N), FOLDS):
            tables.append(found.table)
    assert len(tables) < 20
    assert max(map(np.std, tables), default=0) < 0.15


def test_a_rows_effect_is_that_of_a_refit_without_its_fold():
    rng = np.random.default_rng(0)
    levels = rng.integers(HIDDEN_LEVEL, LEVELS, size=N, dtype=np.int32)
    response, is_held = rng.normal(rng.normal(size=LEVELS)[levels]), FOLDS == 2
    found = level_effects(levels, response, np.ones(N), FOLDS).out_of_fold
    refit = level_effects(levels[~is_held], response[~is_held], np.ones(N)[~is_held], FOLDS[~is_held]).table
    expected = np.where(levels == HIDDEN_LEVEL, np.nan, refit[levels])
    np.testing.assert_allclose(found[is_held], expected[is_held], atol=0.05)
