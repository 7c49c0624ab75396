"""`xqcvx fit`."""

import textwrap
from argparse import Namespace
from pathlib import Path

from xqcvx.cli import closing, each, messages
from xqcvx.cli.analysis import OUTPUTS, Analysis, Annotation, analyse
from xqcvx.cli.data import Data, prepare, read_file, refuse_overwriting
from xqcvx.files.output import staged_folder


def run(args: Namespace, warned: list[str]) -> None:
    for target in (*(Path(args.out, name) for name in OUTPUTS), *filter(None, [args.save])):
        refuse_overwriting(target, args.file)
    if args.by is None:
        fit_one(args, prepare(read_file(args), args), warned)
    else:
        each.fit_all(args, read_file(args), warned)


def fit_one(args: Namespace, data: Data, warned: list[str], annotate: Annotation | None = None) -> None:
    """Fit, write and print."""
    with staged_folder(args.out) as folder:
        analysis = analyse(args, data, warned, annotate)
        analysis.write(folder, args, warned)
        written = [Path(args.out, path.name) for path in sorted(folder.iterdir())]
    written += [Path(args.save)] if args.save else []
    closing.note_stale(warned, args.out, (Path(args.out, name) for name in OUTPUTS), written)
    if args.json:
        print(closing.as_json(analysis.facts(args, data) | {"warnings": warned, "files": list(map(str, written))}))
    else:
        print(messages.printable(_text(analysis, written)))


def _text(analysis: Analysis, written: list[Path]) -> str:
    blocks = ["\n".join(analysis.account), str(analysis.summary)]
    blocks += ["\n".join(textwrap.fill(line, 110) for line in s.printed) for s in analysis.sections if s.printed]
    return "\n\n".join([*blocks, f"Wrote {', '.join(map(str, written))}"])
