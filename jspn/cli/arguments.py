"""The commands and their options. It imports nothing heavy, so that help answers at once."""

import argparse

from jspn import __version__

RULES = ("pgd", "eg", "sma", "cccp")
FORMATS = ("jspn", "zhao", "spflow", "deeprob", "graphviz", "bif", "uai")


def whole_number(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from jspn.engine.backends import tried_backend_and_reason

        print(f"jspn {__version__}")
        try:
            print("back end: {} ({})".format(*tried_backend_and_reason()))
        except ValueError as error:
            parser.error(str(error))
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jspn", description="Learn sum-product networks, and ask them questions.", allow_abbrev=False
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and the back end")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *inputs: str, seed: bool = False, writes: str = "") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if "model" in inputs:
            _add_model(sub, has_table=len(inputs) > 1)
        if "table" in inputs or "optional table" in inputs:
            _add_table(sub, is_optional="table" not in inputs)
        if writes == "model":
            sub.add_argument("-o", "--output", metavar="MODEL", required=True, help="the model file to write")
        if writes == "table":
            sub.add_argument(
                "-o",
                "--output",
                metavar="TABLE",
                help="write .csv, .tsv, .xlsx, .parquet, .json or .npy instead of printing",
            )
        if seed:
            sub.add_argument("--seed", type=whole_number, default=0, help="for random numbers (default: 0)")
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    sub = command("compare", "learn a structure, and race the paper's four rules on it", seed=True)
    sub.add_argument(
        "dataset",
        nargs="?",
        default="digits",
        metavar="DATASET",
        help="digits (default), or one of the Twenty Datasets",
    )
    sub.add_argument(
        "-o", "--output", metavar="FIGURE", help="the convergence figure (default: DATASET-convergence.png)"
    )
    sub.add_argument(
        "--max-iter", type=whole_number, default=50, metavar="N", help="iterations of each rule (default: 50)"
    )

    sub = command("learn", "learn a model from a table", "table", seed=True, writes="model")
    how = sub.add_mutually_exclusive_group()
    how.add_argument(
        "--method",
        choices=("learn_spn", "id_spn", "auto"),
        help="learn_spn (default) takes seconds; id_spn needs complete rows; auto mixes several learners, in minutes",
    )
    how.add_argument("--auto", action="store_const", const="auto", dest="method", help="short for --method auto")
    sub.add_argument("--effort", type=float, help="scales the work of --auto (default: 1)")
    sub.add_argument("--valid", metavar="TABLE", help="keep what is best on these rows; LearnSPN is then fine-tuned")
    sub.add_argument(
        "--variable",
        action="append",
        default=[],
        metavar="COLUMN=KIND",
        help="adaptive (the default for numbers), binary, categorical, count, real, ignore, or a family like Gamma",
    )
    which = sub.add_mutually_exclusive_group()
    which.add_argument(
        "--relations",
        action=argparse.BooleanOptionalAction,
        help="keep to the functions, orders and sums that hold in every row (default), or to none",
    )
    which.add_argument(
        "--relation",
        action="append",
        metavar="FORMULA",
        help="keep to these instead, such as 'region = f(town)', 'start <= end' or 'total = net + tax'",
    )

    sub = command("train", "train a model's parameters on a table", "model", "table", writes="model")
    sub.add_argument("--valid", metavar="TABLE", help="keep the parameters that are best on these rows")
    sub.add_argument("--rule", choices=RULES, default="cccp", help="default: cccp")
    sub.add_argument("--max-iter", type=whole_number, default=50, metavar="N", help="default: 50")
    sub.add_argument("--tol", type=float, default=1e-3, help="default: 0.001")
    sub.add_argument("--smoothing", type=float, help="of cccp (default: 0.001)")
    sub.add_argument("--learning-rate", type=float, help="of the other rules (default: 1)")
    sub.add_argument("--checkpoint", metavar="FILE", help="save after each iteration, and resume from it")

    sub = command("score", "print the mean log-likelihood of a table", "model", "table")
    sub.add_argument("--per-row", action="store_true", help="print each row's instead")
    sub.add_argument("--explain", action="store_true", help="name the cells that are rare, given the rest of their row")
    sub.add_argument("--top", type=whole_number, metavar="N", help="explain the N most unusual rows (default: 10)")

    summary = "print the posterior of each variable, given some values or each row of a table"
    sub = command("query", summary, "model", "optional table", writes="table")
    sub.add_argument(
        "--given",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="what was observed; repeat a column to allow several values",
    )
    sub.add_argument(
        "--over",
        action="append",
        default=[],
        metavar="COLUMN",
        help="ask for this column, or these, with commas between (default: all that are not given)",
    )
    sub.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="COLUMN",
        help="pass over this column of the table, even if it is a variable of the model or looks like a misnamed one",
    )
    sub.set_defaults(per_row=True)
    sub.add_argument(
        "--most-probable", action="store_true", help="print their most probable values together, and not posteriors"
    )
    sub.add_argument("-k", type=whole_number, metavar="N", help="with --most-probable: the N best (default: 1)")
    sub.add_argument("--max-evaluations", type=whole_number, metavar="N", help="limits that search, for each row")

    sub = command("sample", "draw rows from a model", "model", seed=True, writes="table")
    sub.add_argument("-n", "--num-samples", type=whole_number, default=10, metavar="N", help="default: 10")
    sub.add_argument(
        "--given",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="draw only such rows; a range is LOW..HIGH, LOW.. or ..HIGH; repeat a column to allow several values",
    )

    sub = command("impute", "fill in the missing cells of a table", "model", "table", seed=True, writes="table")
    sub.add_argument(
        "--method",
        choices=("marginal", "median", "mean", "mpe", "sample"),
        default="marginal",
        help="marginal (default): each cell's most probable label, its median if adaptive, or else its mean",
    )
    sub.add_argument(
        "--draws",
        type=whole_number,
        metavar="N",
        help="with --method sample: write N tables, as OUT-1.csv, OUT-2.csv, …",
    )

    command("info", "describe a model", "model")

    sub = command("convert", "write a circuit in another format", "model")
    sub.add_argument(
        "output",
        metavar="OUT",
        help=".txt is Zhao, .eq SPFlow, .json DeeProb-kit, .dot Graphviz, .bif or .uai a network, else a model file",
    )
    sub.add_argument("--to", choices=FORMATS, help="the format, whatever the ending")
    return parser


def _add_model(parser: argparse.ArgumentParser, has_table: bool) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, or a circuit or network from another tool")
    group = parser.add_argument_group("reading another tool's model")
    flags = ["--model-encoding"] if has_table else ["--model-encoding", "--encoding"]
    group.add_argument(*flags, metavar="CODEC", help="of a model that is not UTF-8, such as cp1252")
    group.add_argument(
        "--table-order",
        choices=("uai", "pyagrum", "pgmpy"),
        help="whose order the tables of a UAI file are in, if the file does not show it",
    )
    parser.set_defaults(encoding=None)


def _add_table(parser: argparse.ArgumentParser, is_optional: bool) -> None:
    formats = "CSV, TSV, .data, Excel, Parquet or .npy, gzipped or not"
    parser.add_argument("table", nargs="?" if is_optional else None, metavar="TABLE", help=formats)
    parser.set_defaults(per_row=False)
    group = parser.add_argument_group("reading tables", "each but --encoding is detected unless it is given")
    group.add_argument("--delimiter", metavar="CHARACTER")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    group.add_argument("--encoding", metavar="CODEC", help="of text that is not UTF-8, such as cp1252 or utf-16")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row has the names")
    group.add_argument(
        "--missing", action="append", metavar="MARK", help="a mark of missing cells, instead of NA, ? and the like"
    )
    group.add_argument("--sheet", metavar="NAME")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    group.add_argument(
        "--unknown",
        choices=("error", "missing"),
        default="error",
        help="what a cell is that its column cannot take: a new label, a number outside its domain, or stray text",
    )
