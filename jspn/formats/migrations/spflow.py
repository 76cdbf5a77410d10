"""The SPFlow equations that commit 3eb491b exported."""


def has_placeholder_points(given: dict[str, str], breaks: list[float], points: list[float]) -> bool:
    """Whether a histogram is a density, although it lists the points of a discrete one.

    That commit gave such points to every histogram. It wrote both lists as Python does, which SPFlow does not.
    """
    return (given["0"], given["2"]) == (str(breaks), str(points))
