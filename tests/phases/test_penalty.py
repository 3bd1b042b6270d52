import dopt


def test_cross_validation_scores_unseen_rows():
    x = dopt.examples.get("gamma").sample(3000, seed=1).round(5)
    steps = dopt.fit(x, transform="linear", bounds=(0, 1), rho=1e-9)  # a tree that follows the noise
    chosen = dopt.smooth(steps, penalty="cv", data=x)
    assert chosen.info["penalty"] == max(chosen.info["penalties_tried"], key=lambda trial: trial["score"])["penalty"]
    least, fresh = dopt.smooth(steps, penalty=1 / 16), dopt.examples.get("gamma").sample(200_000, seed=2)
    assert least.logpdf(x).mean() > chosen.logpdf(x).mean()  # its own rows would choose the least
    assert least.logpdf(fresh).mean() < chosen.logpdf(fresh).mean()
