"""The lasso for Cox's model, and Harrell's concordance, for a few hundred rows."""

import numpy as np


def concordance(hazards, time, event):
    """Over the pairs in which one is known to have died first; a tie counts one half."""
    hazards, time, event = map(np.asarray, (hazards, time, event))
    outlived = (time[:, None] < time) | (time[:, None] == time) & ~event
    signs = np.sign(hazards[:, None] - hazards)[outlived & event[:, None]]
    return (1 + signs.mean()) / 2


def breslow(X, time, event, slopes):
    """For each column of slopes, the log partial likelihood and its gradient."""
    at_risk, eta = 1.0 * (time >= time[event, None]), X @ slopes
    totals = at_risk @ np.exp(eta)
    residuals = event[:, None] - np.exp(eta) * (at_risk.T @ (1 / totals))
    return eta[event].sum(axis=0) - np.log(totals).sum(axis=0), X.T @ residuals


def lasso_path(X, time, event, penalties, steps=200):
    """Accelerated proximal gradients, for all the penalties at once. X is standardised."""
    rate = 0.5 / np.linalg.norm(X, 2) ** 2
    slopes = ahead = np.zeros((X.shape[1], len(penalties)))
    for step in range(steps):
        moved = ahead + rate * breslow(X, time, event, ahead)[1]
        new = np.sign(moved) * np.maximum(abs(moved) - rate * len(X) * penalties, 0)
        slopes, ahead = new, new + step / (step + 3) * (new - slopes)
    return slopes


def cross_validated_lasso(X, time, event, folds=5):
    """The slopes, in X's units. A fold's score is what it adds to the partial likelihood."""
    X, time, event = map(np.asarray, (X, time, event))
    Z, penalties = (X - X.mean(axis=0)) / X.std(axis=0), np.geomspace(0.4, 0.004, 25)
    scores = np.zeros(len(penalties))
    for fold in range(folds):
        rest = [own[np.arange(len(X)) % folds != fold] for own in (Z, time, event)]
        slopes = lasso_path(*rest, penalties)
        scores += breslow(Z, time, event, slopes)[0] - breslow(*rest, slopes)[0]
    return lasso_path(Z, time, event, penalties)[:, scores.argmax()] / X.std(axis=0)
