"""How fast templates are matched on one core, beside Drain3 on the same invented lines."""

import time
from collections import Counter
from collections.abc import Callable

import numpy as np
import pyarrow as pa
from drain3 import TemplateMiner
from drain3.masking import MaskingInstruction
from drain3.template_miner_config import TemplateMinerConfig

from switchingflow.io.templates.masking import shapes_of
from switchingflow.io.templates.mining import Templates

N_LINES, N_LEARNED, N_KINDS, N_NAMES = 200_000, 20_000, 200, 300
BATCH = 10_000  # as Spark hands them over


def invented_lines() -> list[str]:
    """Sentences of about 100 characters. Each has an id, an address and a name, so hardly two are the same."""
    rng = np.random.default_rng(0)

    def words(n: int) -> list[str]:
        return ["".join(rng.choice(list("ghiklmnoprstuv"), rng.integers(3, 9))) for _ in range(n)]

    kinds = [
        f"{' '.join(words(rng.integers(3, 9)))} blk_{{}} for {{}} from 10.0.{{}}.7 size={{}}" for _ in range(N_KINDS)
    ]
    names, numbers = words(N_NAMES), rng.integers(10**15, size=N_LINES).tolist()
    return [
        kinds[kind % N_KINDS].format(n, names[n % N_NAMES], n % 251, n % 99_991)
        for kind, n in zip(rng.zipf(1.3, N_LINES).tolist(), numbers)
    ]


def rate(match: Callable[[list[str]], object], lines: list[str]) -> float:
    started = time.process_time()
    for start in range(0, len(lines), BATCH):
        match(lines[start : start + BATCH])
    return len(lines) / (time.process_time() - started)


def main() -> None:
    lines, config = invented_lines(), TemplateMinerConfig()
    templates = Templates.learn(Counter(shapes_of(pa.array(lines[:N_LEARNED])).to_pylist()))
    config.masking_instructions = [MaskingInstruction(r"\d+", "N")]
    drain = TemplateMiner(config=config)
    for line in lines[:N_LEARNED]:
        drain.add_log_message(line)
    ours = rate(lambda some: templates(pa.array(some)), lines)
    theirs = rate(lambda some: [drain.match(line) for line in some], lines)
    print(f"templates: {ours:,.0f} lines a second on a core; Drain3: {theirs:,.0f}; ratio {ours / theirs:.1f}")


if __name__ == "__main__":
    main()
