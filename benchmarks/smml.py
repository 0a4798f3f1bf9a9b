"""Time the exact strict MML codebook as n doubles. Quadratic growth is a factor of four."""

import timeit
from functools import partial

import wfjax as wf

SIZES = (1250, 2500, 5000)


def main() -> None:
    build = partial(wf.smml.codebook, wf.families.bernoulli, prior=wf.priors.uniform())
    print("Strict MML for Bernoulli trials with a uniform prior, best of 3")
    print(f"{'n':>6} {'cells':>6} {'excess':>9} {'seconds':>8} {'growth':>7}")
    previous = None
    for n in SIZES:
        book = build(n)
        seconds = min(timeit.repeat(partial(build, n), number=1, repeat=3))
        growth = "" if previous is None else f"{seconds / previous:.2f}"
        print(f"{n:>6} {len(book.cells):>6} {book.excess:>9.6f} {seconds:>8.2f} {growth:>7}")
        previous = seconds


if __name__ == "__main__":
    main()
