"""Small files of each format, written for these tests, with the nodes that they mean."""

import json
from math import log

from jspn import Bernoulli, Binomial, Categorical, Gamma, Gaussian, Histogram, Indicator, Poisson, Product, Sum, Uniform

MIXTURE = Sum(
    [Product([Bernoulli(0, 0.2), Indicator(1, 0)]), Product([Bernoulli(0, 0.9), Indicator(1, 1)])], [0.25, 0.75]
)
BITS = [[0, 0], [0, 1], [1, 0], [1, 1], [float("nan"), 1]]


def deeprob(nodes, links, name="links"):
    links = [{"source": source, "target": target, "idx": idx} for source, target, idx in links]
    return json.dumps({"nodes": [{"id": index, **node} for index, node in enumerate(nodes)], name: links}, indent=1)


# name: the text, its meaning, and rows to compare them on
SAMPLES = {
    "zhao": (
        "##NODES##\n7,PRD\n3,LEAVE,0,0.8,0.2\n9,SUM\n4,CATNODE,1,0.1,0.2,0.7\n1,NORMALNODE,2,1.5,4\n2,NORMALNODE,2,0,1\n"
        "##EDGES##\n7,3\n7,4\n7,9\n9,1,0.5\n9,2,1.5\n",
        Product(
            [
                Bernoulli(0, 0.2),
                Categorical(1, [0.1, 0.2, 0.7]),
                Sum([Gaussian(2, 1.5, 2), Gaussian(2, 0, 1)], [0.5, 1.5]),
            ]
        ),
        [[1, 2, 0.3], [0, 0, -2]],
    ),
    "psdd": (
        f"c a comment\npsdd 99\nT 0 0 1 {log(0.2)}\nT 1 0 1 {log(0.9)}\nL 2 2 -2\nL 3 2 2\nL 8 0 1\n"
        f"D 4 1 2 0 2 {log(0.25)} 1 3 {log(0.75)}\n",
        MIXTURE,
        BITS,
    ),
    "jpc": (
        f"jpc 6\nI 0 0 1 2\nC 1 0 1 {log(0.5)} {log(0.3)} {log(0.2)}\nS 2 0 2 0 {log(0.4)} 1 {log(0.6)}\n"
        f"B 3 0 2 5 {log(0.3)}\nP 4 0 2 2 3\n",
        Product([Sum([Indicator(0, 2), Categorical(0, [0.5, 0.3, 0.2])], [0.4, 0.6]), Binomial(1, 5, 0.3)]),
        [[2, 5], [0, 1]],
    ),
    "jpc with Gaussians": (
        f"G 0 0 1 0.5 2.0\nG 1 0 1 -1 0.25\nS 2 0 2 0 {log(0.4)} 1 {log(0.6)}\n",
        Sum([Gaussian(0, 0.5, 2), Gaussian(0, -1, 0.25)], [0.4, 0.6]),
        [[0.3], [-1]],
    ),
    "libra": (
        "(2 2)\nv 0 0\nv 0 1\nv 1 0\nv 1 1\nn 4\n* 0 4\n+ 5 1\nn 9\n* 7 1\n+ 0 8\nn 2\nn 3\n* 6 2 10\n* 9 3 11\n"
        "+ 12 13\nn 0.025\n* 14 15\nEOF\nignored\n",
        MIXTURE,
        BITS,
    ),
    "juice": (
        f"(2 2)\nv 0 0\nv 0 1\nv 1 0\nv 1 1\n+ 0 {log(0.8)} 1 {log(0.2)}\n+ 0 {log(0.1)} 1 {log(0.9)}\n* 4 2\n"
        f"* 5 3\n+ 6 {log(0.25)} 7 {log(0.75)}\nEOF\n",
        MIXTURE,
        BITS,
    ),
    "equation": (
        "(Poisson(V1|mean=2.) * (2e-01*(Gaussian(V0|mean=-2e-05;stdev=1))\n"
        " +0.8*(Gamma(V0|alpha=2;beta=np.float64(3.0)))) * Categorical(V2|p=[0.5, 0.5]))",
        Product([Poisson(1, 2), Sum([Gaussian(0, -2e-5, 1), Gamma(0, 2, 3)], [0.2, 0.8]), Bernoulli(2, 0.5)]),
        [[0.5, 3, 1], [-1, 0, 0]],
    ),
    "ref-graph": (
        "S0 SumNode(0.5*P1, 0.5*P2){\n P1 ProductNode(H3, H4){\n  H3 Histogram(b|[ 0., 1.,\n"
        " 3.];[0.5,0.25];[0.,1.])\n  H4 Histogram(a|[0.,2.];[0.5])\n }\n"
        " P2 ProductNode(H4, H5){\n  H5 Histogram(b|[0.,4.];[0.25])\n }\n}\n\n# a;b\n",
        Product([Uniform(0, 0, 2), Sum([Histogram(1, [0, 1, 3], [0.5, 0.25]), Uniform(1, 0, 4)])]),
        [[1, 0.5], [0.5, 3.5]],
    ),
    "deeprob": (
        deeprob(
            [
                {"class": "Product", "scope": [0, 1, 2, 3, 4]},
                {
                    "class": "BinaryCLT",
                    "scope": [0, 1],
                    "params": {
                        "root": 1,
                        "tree": [1, -1],
                        "params": [[[log(0.8), log(0.2)], [log(0.1), log(0.9)]], [[log(0.25), log(0.75)]] * 2],
                    },
                },
                {"class": "Categorical", "scope": [2], "params": {"categories": [2, 0], "probabilities": [0.4, 0.6]}},
                {"class": "Isotonic", "scope": [3], "params": {"densities": [0.75, 0.25], "breaks": [0, 2, 4]}},
                {"class": "Uniform", "scope": [4], "params": {"start": 1, "width": 2}},
            ],
            [(1, 0, 0), (3, 0, 2), (2, 0, 1), (4, 0, 3)],
            "edges",
        ),
        Product([MIXTURE, Categorical(2, [0.6, 0, 0.4]), Histogram(3, [0, 2, 4], [0.375, 0.125]), Uniform(4, 1, 3)]),
        [[1, 0, 2, 1, 2], [0, 1, 0, 3, 2]],
    ),
}

FOLDER = {
    "spac.m": f"spac\n6\nn 0 + -1\n1 2\n{log(0.25)} {log(0.75)}\n0 1\nn 1 ac 0\n1 0\nn 2 * 0\n3 4 5\n0 1\n"
    "n 3 ac 2\n0\nn 4 ac 2\n1\nn 5 null 2\n",
    "spac-1.ac": "(2 2)\nv 1 0\nv 1 1\nn 4\n* 0 2\n+ 3 1\nv 0 0\n* 4 5\nEOF\n",
    "spac-3.ac": "(2)\nv 0 0\nv 0 1\nn 9\n* 1 2\n+ 0 3\nEOF\n",
    "spac-4.ac": "(2)\nv 0 1\nn 7\n* 0 1\nEOF\n",
}
