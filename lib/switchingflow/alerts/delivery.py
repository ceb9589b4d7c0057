"""Posts new alerts to a webhook. Each waits in an outbox until a post succeeds. The URL reaches no message."""

from __future__ import annotations

import base64
import http.client
import json
import os
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from switchingflow.alerts.wording import alert_line
from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings

VARIABLE = "SWITCHINGFLOW_WEBHOOK"
PAUSES = (1.0, 4.0)  # seconds between the tries
LONGEST_PAUSE, TIMEOUT = 30.0, 10.0
WAITING, SENT = ".json", ".sent"
LONGEST_TEXT = 3000


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow one with a GET, and take its success for the post's."""

    def redirect_request(self, *arguments: Any) -> None:
        return None


class Failure(NamedTuple):
    cause: str
    may_pass: bool  # as against a refusal of this alert
    pause: float = 0.0


class Webhook:
    def __init__(self, url: str, form: str) -> None:
        try:
            parts = urllib.parse.urlsplit(url := url.strip())
            is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_valid = False
        if not (is_valid and url.isascii() and url.isprintable() and " " not in url):
            raise UserError(
                "the webhook must be a URL that starts with https:// or http://, in ASCII and with no spaces"
            )
        self._form, self._headers = form, {"Content-Type": "application/json", "User-Agent": "switchingflow"}
        login, _, host = parts.netloc.rpartition("@")
        self._url = parts._replace(netloc=host).geturl()
        if login:
            self._headers["Authorization"] = f"Basic {base64.b64encode(urllib.parse.unquote_to_bytes(login)).decode()}"

    @classmethod
    def of(cls, settings: Settings) -> Webhook | None:
        url = settings.webhook or os.environ.get(VARIABLE)
        return cls(url, settings.webhook_format) if url else None

    def _try(self, alert: Mapping[str, Any]) -> Failure | None:
        body = json.dumps(for_slack(alert) if self._form == "slack" else alert).encode()
        request = urllib.request.Request(self._url, body, self._headers | {"Idempotency-Key": alert["id"]})
        try:
            with urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT):
                return None
        except urllib.error.HTTPError as error:
            with error:
                asked = error.headers.get("Retry-After", "")
            pause = min(float(asked), LONGEST_PAUSE) if asked.isdecimal() else 0.0
            return Failure(f"status {error.code}", error.code in (408, 429) or error.code >= 500, pause)
        except (OSError, ValueError, http.client.HTTPException) as error:  # their texts may quote the URL
            cause = getattr(error, "reason", error)
            return Failure(type(cause if isinstance(cause, Exception) else error).__name__, True)

    def post(self, alert: Mapping[str, Any]) -> Failure | None:
        for pause in PAUSES:
            if not ((failure := self._try(alert)) and failure.may_pass):
                return failure
            time.sleep(max(pause, failure.pause))
        return self._try(alert)


def for_slack(alert: Mapping[str, Any]) -> dict[str, Any]:
    """The message is plain text, so that nothing in a log can mention a channel or make a link."""
    text = f"New alert {alert_line(alert)}"[:LONGEST_TEXT]
    escaped = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    block = {"type": "section", "text": {"type": "plain_text", "text": escaped[:LONGEST_TEXT], "emoji": False}}
    return {"text": escaped, "mrkdwn": False, "unfurl_links": False, "blocks": [block]}


def outbox_of(output: Location, partition: str | None) -> Location:
    """Returns a folder that no later job replaces."""
    return output / ".outbox" if partition else output.parent / f".{output.name}.outbox"


def deliver(webhook: Webhook, outbox: Location, alerts: Sequence[Mapping[str, Any]]) -> list[str]:
    """These alerts unless they have been sent, and any that earlier jobs left. Returns warnings."""
    outbox.make_folder()
    names = {each.name for each in outbox.children()}
    waiting = {name.removesuffix(WAITING) for name in names if name.endswith(WAITING)}
    for alert in (each for each in alerts if each["id"] + SENT not in names):
        (outbox / (alert["id"] + WAITING)).write(json.dumps(alert).encode())
        waiting.add(alert["id"])
    failure = None
    for name in sorted(waiting):
        file, own = outbox / (name + WAITING), None
        try:
            own = None if name + SENT in names else webhook.post(file.read_json())
        except (FileNotFoundError, ValueError):  # another job has sent it, or is writing it
            waiting.remove(name)
            continue
        if own is None:
            (outbox / (name + SENT)).write(b"")
            file.delete()
            waiting.remove(name)
        elif (failure := own).may_pass:
            break
    if not failure:
        return []
    return [
        f"the webhook failed ({failure.cause}); {len(waiting):,} alerts wait in {outbox} for the next job to post them"
    ]
