"""Fuzz one parser with atheris: python tests/fuzz/run.py PARSER [SECONDS]

Anything but a result or an InputError is a fault. Each new kind is written to build/fuzz/PARSER,
with its traceback, and the run goes on. Given such a file in place of SECONDS, it is read again.
"""

import os
import random
import re
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

import atheris

SLOW_SECONDS = 20
TOKEN = re.compile(rb'"[^"\n]*"|[\w.+:-]+')
NESTED = re.compile(rb"\[[^\[\]]*\]|\{[^{}]*\}")
AWKWARD = [
    word.encode()
    for word in (
        *("", " ", "0", "-0", "1", "2", "-1", "0.5", "1e-320", "1e15", "1e39", "1e308", "1e999"),
        *("2147483648", "9223372036854775808", "9" * 5000, "nan", "NaN", "inf", "-inf", "NA"),
        *("null", "true", "[]", "{}", "[[]]", "[1]", '""', '"', "'", "=1+1", "1,5", "1_0", "\\"),
        *("²", "٣", "é", "\u00a0", "\ufeff", "\u2028", "\0", '"\\ud800"', '"\\u0000"', "[" * 2000),
        *("00010101", "99991231", "2024-01-01", "99999:00:00", "0:0:0", "POINT EMPTY", "x" * 300),
    )
]


def mutated(data, largest, rng):
    """Mostly a word, a row or a bracket changes, which leaves the rest readable."""
    case, content = data[:1], data[1:]
    tokens, lines = list(TOKEN.finditer(content)), content.splitlines(keepends=True)
    if (draw := rng.random()) < 0.35 or not tokens:
        return (case or b"\0") + atheris.Mutate(content, largest - 1)
    if draw < 0.45:
        at = rng.randrange(len(lines))
        lines[at : at + rng.choice([0, 1, 1, len(lines)])] = rng.sample(lines, rng.randrange(2))
        return (case + b"".join(lines))[:largest]
    old = rng.choice((draw < 0.55 and list(NESTED.finditer(content))) or tokens)
    new = rng.choice(AWKWARD) if rng.random() < 0.7 else rng.choice(tokens)[0]
    if rng.random() < 0.2:
        return (case + content.replace(old[0], new))[:largest]
    return (case + content[: old.start()] + new + content[old.end() :])[:largest]


class TooSlow(BaseException):
    """Not an Exception, so that no reader takes it for damage."""


def too_slow(*_):
    raise TooSlow(f"over {SLOW_SECONDS} seconds")


def main(parser, limit="600"):
    with atheris.instrument_imports(include=["jaxarsw"]):
        from parsers import PARSERS

        import jaxarsw as arsw

        arsw.setup()
        warnings.simplefilter("ignore")
        home = Path("build/fuzz", parser).absolute()
        (corpus := home / "corpus").mkdir(parents=True, exist_ok=True)
        samples = PARSERS[parser]()
        cases = [(sample, name) for sample in samples for name in sample.varied or sample.files]
        for sample in samples:  # imports what it needs, while imports are instrumented
            sample.read_from(home / "files")

    def read(data):
        sample, name = cases[data[0] % len(cases)]
        sample.read_from(home / "files", {name: data[1:]})

    if Path(limit).is_file():
        return read(Path(limit).read_bytes())
    sound = [bytes([at]) + sample.content(name) for at, (sample, name) in enumerate(cases)]
    (corpus / "sound").write_bytes(sound[0])

    def next_input(data, largest, seed):
        # Sound files all reach the same code, so libFuzzer itself would keep only one of them.
        rng = random.Random(seed)
        return mutated(rng.choice(sound) if rng.random() < 0.5 else data, largest, rng)

    faults, started, runs = set(), time.process_time(), 0

    def attempt(data):
        nonlocal runs
        if (seconds := time.process_time() - started) > float(limit):
            print(f"{parser}: {runs:,} inputs in {seconds:.0f} s, {len(faults)} faults", flush=True)
            os._exit(bool(faults))
        runs += 1
        signal.setitimer(signal.ITIMER_PROF, SLOW_SECONDS)
        try:
            read(data or b"\0")
        except arsw.InputError:
            pass
        except (Exception, TooSlow) as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if "jaxarsw" in Path(frame.filename).parts] or frames
            kind = f"{type(error).__name__}-{Path(ours[-1].filename).stem}-{ours[-1].lineno}"
            if kind not in faults:
                faults.add(kind)
                (home / f"{kind}.input").write_bytes(data)
                (home / f"{kind}.txt").write_text(traceback.format_exc(), errors="replace")
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    signal.signal(signal.SIGPROF, too_slow)
    options = ["-rss_limit_mb=4096", "-len_control=0", f"-artifact_prefix={home}/"]
    options.append(f"-max_len={max(map(len, sound)) + 6000}")
    atheris.Setup([parser, str(corpus), *options], attempt, custom_mutator=next_input)
    return atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
