"""`synthesize` beside mostlyai-engine and sequential CART: can a classifier tell its rows from the fitted ones?"""

import argparse

import mixed_tables
from fits import fit, fit_mixed_table
from measure import NOT_RUN, decimals, one_thread, print_table, ratio, selected
from results import kept, of_both
from synthesis_peers import MOSTLY_MINUTES, Synthesis, by_cart, by_mostly
from synthesis_scores import closer_to_fitted, detection_auc

METHODS = ("dopt", "Baseline", "`mostlyai-engine`", "Sequential CART")
PUBLISHED = {"adult": 0.572, "beijing": 0.614, "default": 0.704, "magic": 0.570, "shoppers": 0.553}  # april-tools/tabpc


def synthesis(chosen: argparse.Namespace, name: str) -> Synthesis:
    density, seconds = fit_mixed_table(chosen, name)
    return Synthesis(density.synthesize(len(mixed_tables.split(chosen, name)[0]), seed=0), seconds)


def by_every_method(chosen: argparse.Namespace, name: str) -> list[Synthesis | None]:
    fitted, _ = mixed_tables.split(chosen, name)
    cart = kept(chosen, f"cart-{name}", lambda: by_cart(fitted))
    mostly = kept(chosen, f"mostly-{name}", lambda: by_mostly(chosen.mostly_python, fitted), chosen.mostly_python)
    return [*of_both(chosen, synthesis, name), mostly, cart]


def seconds_in_words(own: Synthesis | None) -> object:
    if own and own.is_capped:
        return f"{own.seconds:.0f} (training capped at {MOSTLY_MINUTES} minutes)"
    return own.seconds if own else NOT_RUN


def compared(chosen: argparse.Namespace, name: str) -> tuple[list[object], ...]:
    """A line of each table."""
    fitted, held_out = mixed_tables.split(chosen, name)
    made = by_every_method(chosen, name)
    aucs = [decimals(own and detection_auc(fitted, own.rows)) for own in made]
    fresh_aucs = [decimals(own and detection_auc(held_out, own.rows)) for own in made]
    closeness = [decimals(own and closer_to_fitted(fitted, held_out, own.rows)) for own in made]
    copy = decimals(closer_to_fitted(fitted, held_out, fitted))
    ours, baseline = (own and own.seconds for own in made[:2])
    quick = fit(fitted, effort="quick").seconds if chosen.quick and ours else None
    print(name, *aucs, flush=True)
    return (
        [name, *fitted.shape, *aucs, decimals(PUBLISHED[name])],
        [name, len(held_out), *fresh_aucs],
        [name, *closeness, copy],
        [name, *map(seconds_in_words, made), ratio(ours, baseline), ratio(quick, ours)],
    )


def main(chosen: argparse.Namespace) -> None:
    with one_thread():
        lines = [compared(chosen, name) for name in selected(mixed_tables.NAMES, chosen.tables)]
    headers = {
        "detection": ["Table", "Rows", "Columns", *METHODS, "Best published"],
        "detection-held-out": ["AUC against held-out rows", "Rows", *METHODS],
        "detection-closeness": ["Closer to a fitted row", *METHODS, "A plain copy"],
        "detection-seconds": ["Fit, s", *METHODS, "dopt over the baseline", "`quick` over dopt"],
    }
    for k, (mark, header) in enumerate(headers.items()):
        print_table(mark, header, [own[k] for own in lines])
