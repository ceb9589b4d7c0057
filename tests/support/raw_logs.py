"""Invented logs of a web server and of sshd, as their programs write them."""

from datetime import datetime, timedelta

import numpy as np

START = datetime(2024, 3, 4)
PROBES = ("/wp-login.php", "/wp-admin/", "/administrator/index.php", "/admin.php", "/phpmyadmin/")


def _text(lines):
    return "".join(line + "\n" for _, line in sorted(lines))


def access_log(n_visits=1200, n_probes=40, seed=0):
    """A blog with a long tail of pages, downloads of all sizes, a few broken links, and scanners."""
    rng, lines = np.random.default_rng(seed), []

    def visit(host, requests):
        time = START + timedelta(seconds=int(rng.integers(4 * 86_400)))
        for path, status in requests:
            time += timedelta(seconds=int(rng.lognormal(1, 1.5)))
            size = 290 if status == 404 else int(rng.lognormal(14 if "files" in path else 9, 1.5))
            lines.append((time, f'{host} - - [{time:%d/%b/%Y:%T} +0000] "GET {path} HTTP/1.1" {status} {size} "-" "x"'))

    def page():
        word = "".join(chr(97 + int(digit)) for digit in str(rng.zipf(1.3)))
        pages = ["/", "/about", f"/blog/on-{word}.html", f"/tags/{word}?page=2", f"/files/tool-1.{rng.integers(9)}.zip"]
        return (f"/old/{word}", 404) if rng.random() < 0.01 else (rng.choice(pages, p=[0.2, 0.05, 0.5, 0.15, 0.1]), 200)

    for n in range(n_visits):
        assets = [(path, rng.choice([200, 200, 200, 304])) for path in ("/style.css", "/logo.png", "/favicon.ico")]
        more = [page() for _ in range(rng.geometric(0.5) - 1)]
        visit(f"10.0.{n // 200}.{n % 200}", [page(), *assets[: rng.choice([0, 2, 3, 3])], *more])
    for n in range(n_probes):
        visit(f"10.9.9.{n}", [(path, 404) for path in rng.choice(PROBES, rng.integers(1, 3), replace=False)])
    return _text(lines)


def auth_log(week, attacked=None):
    """A week of six hosts. On the attacked one, somebody guesses at accounts."""
    rng, lines = np.random.default_rng(week), []

    def write(host, texts):
        time, pid = START + timedelta(days=7 * week, seconds=int(rng.integers(6 * 86_400))), rng.integers(999, 30_000)
        for text in texts:
            time += timedelta(seconds=int(rng.lognormal(2, 1)) + 1)
            lines.append((time, f"{time:%b %e %T} {host} sshd[{pid}]: {text}"))

    for _ in range(400):
        name, source = rng.choice(["ann", "bo", "cy", "di"]), f"10.0.0.{rng.integers(99)} port {rng.integers(9999)}"
        texts = [f"Failed password for {name} from {source} ssh2"] * (rng.random() < 0.1)
        texts += [f"Accepted password for {name} from {source} ssh2", f"session opened for user {name} by (uid=0)"]
        write(f"web{rng.integers(6)}", [*texts, f"session closed for user {name}"])
    if attacked:
        write(attacked, [f"Failed password for invalid user admin from 10.6.6.6 port {n} ssh2" for n in range(60)])
    return _text(lines)
