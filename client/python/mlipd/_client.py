"""Evaluating and simulating structures on servers."""

import operator
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Literal, overload

import grpc
from ase import Atoms
from numpy.typing import ArrayLike

from . import _addresses, _failures, _lazy, _local, _messages
from ._connection import Channel, Connection
from ._credentials import Credentials, File
from ._errors import Error, UnavailableError
from ._evaluation import Evaluation
from ._failures import Cause, Setback
from ._frames import SimulationResult
from ._requests import makers
from ._results import ModelCard, Prediction
from ._retries import PATIENCE, Retries
from ._simulate import settings, simulate
from ._tasks import MD, Relax
from ._terms import Term


class Client:
    """A client of the servers at `address`. It connects on first use, and threads may share it.

    `address` is `HOST:PORT`, `tls://HOST:PORT` or `unix:PATH`, or several with commas between. Calls take turns among
    all their replicas, and are made again when the fault is not the request's.

    `timeout` bounds each method in seconds, connecting and retries included. `patience` bounds the seconds that it
    keeps trying while no server can answer; 0 means one try. With no timeout, an address that has never answered
    gets only a few seconds.

    `token`, and the PEM files `ca`, `cert` and `key`, default to MLIPD_TOKEN, MLIPD_CA, MLIPD_CLIENT_CERT and
    MLIPD_CLIENT_KEY.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        *,
        timeout: float | None = None,
        patience: float = PATIENCE,
        token: str | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
    ) -> None:
        self._address, self._targets = address, _addresses.targets(address)
        if (ca or cert or key) and not any(target.tls for target in self._targets):
            raise ValueError(f"ca, cert and key are for an address that begins with tls://, not {address!r}")
        if not (patience >= 0 and (timeout is None or timeout >= 0)):
            raise ValueError(f"timeout and patience must be 0 or more seconds, not {timeout} and {patience}")
        # gRPC takes a deadline that is centuries away for one that has passed.
        self._timeout = None if timeout is None or timeout > 1e9 else timeout
        self._patience = patience
        self._credentials = Credentials(token, ca, cert, key)
        self._connection: Connection | None = None
        self._reached = False
        self._retired: str | None = None
        self._local = _local.is_own(address)
        self._warned: set[str] = set()

    @overload
    def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        terms: Iterable[Term] = (),
        point_charges: Iterable[tuple[ArrayLike, ArrayLike]] | None = None,
        outputs: Iterable[str] = (),
        hessian_vectors: Iterable[ArrayLike] | None = None,
        graph_cutoff: float | None = None,
        max_neighbours: int | None = None,
        return_exceptions: Literal[False] = False,
    ) -> list[Prediction]: ...

    @overload
    def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        terms: Iterable[Term] = (),
        point_charges: Iterable[tuple[ArrayLike, ArrayLike]] | None = None,
        outputs: Iterable[str] = (),
        hessian_vectors: Iterable[ArrayLike] | None = None,
        graph_cutoff: float | None = None,
        max_neighbours: int | None = None,
        return_exceptions: bool,
    ) -> list[Prediction | Error]: ...

    def evaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        terms: Iterable[Term] = (),
        point_charges: Iterable[tuple[ArrayLike, ArrayLike]] | None = None,
        outputs: Iterable[str] = (),
        hessian_vectors: Iterable[ArrayLike] | None = None,
        graph_cutoff: float | None = None,
        max_neighbours: int | None = None,
        return_exceptions: bool = False,
    ) -> list[Prediction] | list[Prediction | Error]:
        """One prediction for each structure, in order, and all from the same model.

        `model` may be left out if the server has one, and `head` if the model has one. A structure that fails
        raises its error; with `return_exceptions`, the error takes the place of its prediction instead.

        `terms` are added to the model, or stand alone with the model "none". `point_charges` has their positions and
        their charges for each structure, for an EMLE term.

        `outputs` names more that is wanted, from the model's card. `hessian_vectors` has one or more vectors for each
        structure, and asks for "hessian_products". `graph_cutoff` or `max_neighbours` asks for "graph".
        """
        requests = makers(
            structures,
            model,
            head,
            terms=terms,
            point_charges=point_charges,
            outputs=outputs,
            hessian_vectors=hessian_vectors,
            graph_cutoff=graph_cutoff,
            max_neighbours=max_neighbours,
        )
        evaluation = Evaluation(requests, stop_at_error=not return_exceptions)
        self._complete(evaluation)
        return evaluation.results() if return_exceptions else evaluation.predictions()

    @overload
    def ievaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        terms: Iterable[Term] = (),
        outputs: Iterable[str] = (),
        progress: bool = False,
        return_exceptions: Literal[False] = False,
    ) -> Iterator[Prediction]: ...

    @overload
    def ievaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        terms: Iterable[Term] = (),
        outputs: Iterable[str] = (),
        progress: bool = False,
        return_exceptions: bool,
    ) -> Iterator[Prediction | Error]: ...

    def ievaluate(
        self,
        structures: Iterable[Atoms],
        model: str | None = None,
        head: str | None = None,
        *,
        terms: Iterable[Term] = (),
        outputs: Iterable[str] = (),
        progress: bool = False,
        return_exceptions: bool = False,
    ) -> Iterator[Prediction | Error]:
        """As `evaluate`, but it reads the structures as needed and yields the results in order, in constant memory.

        `progress` shows a bar. With `return_exceptions` it still raises once no server can answer.
        """
        requests = makers(structures, model, head, terms=terms, outputs=outputs)
        return _lazy.evaluate(self, requests, return_exceptions, progress, operator.length_hint(structures) or None)

    @overload
    def relax(
        self, structures: Atoms, model: str | None = None, head: str | None = None, **options: Any
    ) -> SimulationResult: ...

    @overload
    def relax(
        self, structures: Iterable[Atoms], model: str | None = None, head: str | None = None, **options: Any
    ) -> list[SimulationResult]: ...

    def relax(
        self, structures: Atoms | Iterable[Atoms], model: str | None = None, head: str | None = None, **options: Any
    ) -> SimulationResult | list[SimulationResult]:
        """Relaxes copies of the structures on the server, side by side. It returns a result for each, in order.

        The options are those of `Relax`, such as `fmax=0.02, steps=500, cell=False`, and these:

        `terms` and `point_charges`, as for `evaluate`.
        `logger`: a function or several, which get a `Frame` at step 0 and then every `interval` steps, 1 by default.
        `until`: likewise, but a system ends at the first frame for which it returns true.
        `trajectory`: a .traj file for those frames. In its name, `{}` stands for the structure's index.
        `checkpoint`: a file, named likewise, that the same call goes on from if it is there. It is written at the end,
        and every `checkpoint_interval` steps or else about every 30 s.

        A system that is refused or blows up has an `error`, and the others go on. Only if all are refused or cut
        off is the error raised.
        """
        task = Relax(**settings(Relax, options))
        return simulate(self, structures, task, model, head, **options)

    @overload
    def md(
        self, structures: Atoms, model: str | None = None, head: str | None = None, **options: Any
    ) -> SimulationResult: ...

    @overload
    def md(
        self, structures: Iterable[Atoms], model: str | None = None, head: str | None = None, **options: Any
    ) -> list[SimulationResult]: ...

    def md(
        self, structures: Atoms | Iterable[Atoms], model: str | None = None, head: str | None = None, **options: Any
    ) -> SimulationResult | list[SimulationResult]:
        """Runs molecular dynamics, as `relax` runs relaxations.

        The options are those of `MD`, such as `steps=1000, temperature=300, timestep_fs=1.0`, and those that
        `relax` lists.
        """
        task = MD(**settings(MD, options))
        return simulate(self, structures, task, model, head, **options)

    def models(self) -> list[ModelCard]:
        """The models that the server has loaded."""
        connection, retries = self._begin()
        while True:
            channel = connection.pick(retries.deadline)
            try:
                response = channel.list_models(**self._options(channel, retries))
            except grpc.RpcError as error:
                failure = _failures.of_call(error, channel.target)
            else:
                self._reached = True
                return [_messages.card(model) for model in response.models]
            if isinstance(failure, Error):
                raise failure
            self._recover(connection, channel, failure, retries)

    def close(self) -> None:
        """Closes the connections, which fails the calls that other threads have under way. A later call opens more."""
        connection, self._connection = self._connection, None
        if connection is not None and connection.process == os.getpid():
            connection.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_connection": None}

    def __repr__(self) -> str:
        return f"Client({self._address!r})"

    def _settings(self) -> object:
        return self._address, self._credentials, self._timeout, self._patience

    def _retire(self, reason: str) -> None:
        """Fails the calls that are under way, and all later ones."""
        self._retired = reason
        self.close()

    def _begin(self) -> tuple[Connection, Retries]:
        if self._retired:
            raise UnavailableError(self._retired)
        retries = Retries(self._address, self._timeout, self._patience)
        # A channel does not survive a fork.
        connection = self._connection
        if connection is None or connection.process != os.getpid():
            connection = self._connection = Connection(self._targets, self._credentials)
        return connection, retries

    def _complete(self, evaluation: Evaluation, begun: tuple[Connection, Retries] | None = None) -> None:
        """Gives each structure a prediction or an error."""
        connection, retries = begun or self._begin()
        while not evaluation.finished():
            channel, before = connection.pick(retries.deadline), len(evaluation.unanswered)
            setback = evaluation.advance(channel, self._options(channel, retries))
            if len(evaluation.unanswered) < before:
                self._reached = True
                retries.progress()
            if setback and not evaluation.finished():
                try:
                    self._recover(connection, channel, setback, retries)
                except Error as error:
                    evaluation.abandon(error)
        self._warn(evaluation.remarks)

    def _warn(self, remarks: Iterable[str]) -> None:
        for remark in remarks:
            if remark not in self._warned:
                self._warned.add(remark)
                warnings.warn(remark, stacklevel=4)

    def _recover(self, connection: Connection, channel: Channel, setback: Setback, retries: Retries) -> None:
        """Returns when the call may be made again, or raises."""
        time.sleep(self._pause(connection, channel, setback, retries))
        retries.check_deadline()
        self._check_open(connection)

    def _pause(self, connection: Connection, channel: Channel, setback: Setback, retries: Retries) -> float:
        """The seconds until the call may be made again, unless it raises."""
        self._check_open(connection)
        self._reached |= setback.cause is Cause.INTERRUPTED
        connection.report(channel, setback)
        # Nothing starts a local server again.
        ended = self._local and setback == _failures.NOT_LISTENING
        return retries.pause(channel.target.text, setback, known=self._reached and not ended)

    def _check_open(self, connection: Connection) -> None:
        if connection.closed:
            raise UnavailableError(f"the client of {self._address!r} was closed during the call")

    @staticmethod
    def _options(channel: Channel, retries: Retries) -> dict[str, Any]:
        return {"timeout": retries.remaining(), "metadata": channel.headers + _trace_headers()}


def _trace_headers() -> tuple[tuple[str, str], ...]:
    """The W3C form of the current span, if the application uses OpenTelemetry."""
    current_span = getattr(sys.modules.get("opentelemetry.trace"), "get_current_span", None)
    if current_span is None or not (span := current_span().get_span_context()).is_valid:
        return ()
    return (("traceparent", f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"),)
