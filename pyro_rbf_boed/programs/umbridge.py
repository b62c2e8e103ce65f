"""``UMBridge``: a model that is served over the UM-Bridge protocol, as a simulator."""

import http.client
import json
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np

from .._utils.tensors import Labelled, check_count
from ..simulation.external import External, RunError, Shapes, Value, check_timeout

_PROTOCOL = 1.0
_FIRST_PAUSE = 0.1  # seconds before a retry, which doubles each time
_LONGEST_CHECK = 30.0  # seconds


class UMBridge(External):
    """A simulator that sends each run to a server of the UM-Bridge protocol, version 1.0 (Seelinger et al., 2023).

    The model's name and sizes are checked when the experiment is made, before any run. A refusal, a timeout, or a
    connection that drops every time fails that run alone.

    Args:
        url: the server's address, such as ``"http://localhost:4242"``.
        name: the model's name on that server.
        inputs: for each of the model's input vectors, the parameters and design variables that make it up, in order.
            A vector gives all its elements. With ``random=True``, ``"seed"`` is a run's seed.
        outputs: a name for each of the model's output vectors. By default they are joined, without names.
        config: the model's options, as JSON can hold them.
        version: any label for the model as it now is. A server cannot show that its model is unchanged, so a store
            needs this, and it is yours to change.
        timeout: the seconds to wait for a run.
        concurrency: how many runs to send at once, unless workers or an executor are given.
        retries: how often to send a run again after its connection is refused or dropped.
    """

    def __init__(
        self,
        url: str,
        name: str,
        inputs: Sequence[Sequence[str]],
        *,
        outputs: Sequence[str] | None = None,
        config: Mapping[str, object] | None = None,
        version: str | None = None,
        timeout: float | None = 600.0,
        concurrency: int = 4,
        retries: int = 3,
    ) -> None:
        if (parts := urlsplit(url)).scheme not in ("http", "https") or not parts.hostname or parts.username:
            raise ValueError("url must be as in 'http://localhost:4242', with no user or password.")
        if isinstance(inputs, str) or not inputs or any(isinstance(x, str) for x in inputs):
            raise TypeError(
                f"inputs must hold a list of names for each vector, as in [['k', 'amount'], ['time']], not {inputs!r}."
            )
        check_count("concurrency", concurrency)
        check_count("retries", retries, 0)
        self.url, self.name, self.inputs = url.rstrip("/"), name, [list(x) for x in inputs]
        self.outputs, self.config = None if outputs is None else list(outputs), json.loads(json.dumps(config or {}))
        self.version, self.timeout, self.concurrency, self.retries = (
            version,
            check_timeout(timeout),
            concurrency,
            retries,
        )
        self._sizes: tuple[list[int], list[int]] | None = None

    def _unused(self, shapes: Shapes) -> list[str]:
        if unknown := [name for names in self.inputs for name in names if name not in shapes]:
            raise ValueError(f"The inputs {unknown} of {self!r} are none of {list(shapes)}.")
        wanted, known = self._served_sizes()[0], [[shapes[name] for name in names] for names in self.inputs]
        sizes = [None if None in own else sum(math.prod(x or ()) for x in own) for own in known]
        if len(sizes) != len(wanted) or any(size not in (None, other) for size, other in zip(sizes, wanted)):
            raise ValueError(f"{self!r} takes vectors of the sizes {wanted}, but {self.inputs} have {sizes}.")
        return [name for name in shapes if not any(name in names for names in self.inputs)]

    def _served_sizes(self) -> tuple[list[int], list[int]]:
        """The sizes of the model's input vectors and of its output vectors. The server is asked once."""
        if self._sizes is None:
            own, timeout = {"name": self.name, "config": self.config}, min(self.timeout or math.inf, _LONGEST_CHECK)
            try:
                info = self._request("Info", None, timeout)
                if info.get("protocolVersion") != _PROTOCOL or self.name not in info.get("models", ()):
                    served = f"{info.get('models')} by protocol {info.get('protocolVersion')}"
                    raise ValueError(f"{self.url} serves {served}, and not {self.name!r} by {_PROTOCOL}.")
                first, second = (
                    self._request(f"{x.title()}Sizes", own, timeout)[f"{x}Sizes"] for x in ("input", "output")
                )
            except (RunError, KeyError) as error:
                raise ConnectionError(f"The sizes of {self.name!r} could not be had: {error}") from error
            if self.outputs is not None and len(set(self.outputs)) != len(second):
                raise ValueError(
                    f"{self!r} has {len(second)} output vectors, so give as many names, not {self.outputs}."
                )
            self._sizes = first, second
        return self._sizes

    def _run(self, values: Mapping[str, Value], timeout: float | None) -> Labelled:
        self._unused({name: np.shape(x) for name, x in values.items()})
        if words := [name for names in self.inputs for name in names if isinstance(values[name], str)]:
            raise ValueError(f"UM-Bridge carries only numbers, and {words} are names of options.")
        vectors = [[float(x) for name in names for x in np.ravel(values[name])] for names in self.inputs]
        answer = self._request("Evaluate", {"name": self.name, "input": vectors, "config": self.config}, timeout)
        found = [np.array(x, dtype=float).ravel() for x in answer.get("output", ())]
        if (sizes := list(map(len, found))) != (wanted := self._served_sizes()[1]):
            raise RunError(f"{self!r} returned vectors of the sizes {sizes}, not {wanted}")
        return np.concatenate(found) if self.outputs is None else {x: y.squeeze() for x, y in zip(self.outputs, found)}

    def _request(self, endpoint: str, body: Mapping[str, object] | None, timeout: float | None) -> dict:
        """The server's answer to one request: a POST of ``body``, or without one a GET. Raises ``RunError``."""
        for tried in range(1, self.retries + 2):
            try:
                status, content = self._exchange(endpoint, body, timeout)
                break
            except TimeoutError:  # the run may still be going, so a second would only add to the server's load
                raise RunError(f"{self.url} timed out after {timeout:g} s") from None
            except (OSError, http.client.HTTPException) as error:
                if tried > self.retries:
                    raise RunError(f"the connection to {self.url} failed {tried} times ({error!r})") from error
                time.sleep(_FIRST_PAUSE * 2 ** (tried - 1))
        try:
            answer = json.loads(content)
        except ValueError:
            answer = None
        if status != http.HTTPStatus.OK or not isinstance(answer, dict) or "error" in answer:
            reason = answer.get("error") if isinstance(answer, dict) else content.decode("utf-8", "replace")
            raise RunError(f"{self.url} refused {endpoint} with status {status}: {reason!r:.300}")
        return answer

    def _exchange(self, endpoint: str, body: Mapping[str, object] | None, timeout: float | None) -> tuple[int, bytes]:
        # http.client follows no redirect and no proxy, so a run goes to the address that was given and nowhere else.
        parts = urlsplit(self.url)
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        with closing(kind(parts.netloc, timeout=timeout)) as connection:
            content, headers = body and json.dumps(body), {"Content-Type": "application/json"}
            connection.request("POST" if body else "GET", f"{parts.path}/{endpoint}", content or None, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def _key(self) -> dict[str, object]:
        # A version names the model, wherever it is served. The rest is JSON so that no name passes for a file's.
        where = {"url": self.url} if self.version is None else {"version": self.version}
        return {"model": json.dumps([self.name, self.inputs, self.outputs, self.config, where], sort_keys=True)}

    def _check_storable(self) -> None:
        if self.version is None:
            raise ValueError(
                f"A server cannot show that its model is unchanged, so to store the results of {self!r}, give it a "
                "version=, and change that whenever the model changes."
            )

    def __repr__(self) -> str:
        return f"UMBridge({self.url!r}, {self.name!r})"
