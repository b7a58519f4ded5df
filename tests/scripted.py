"""A server in this process that fails as a test tells it to."""

from concurrent.futures import ThreadPoolExecutor

import grpc

from mlipd._messages import message_class


class Scripted:
    """`script(request, context)` may abort the call, or return a status code or fields that change the response.

    The energy is the first coordinate, by which `seen` also knows a request.
    """

    def __init__(self, script=lambda request, context: None):
        self.script, self.seen, self.calls, self.headers = script, [], [], {}
        methods = {
            "Evaluate": _handler(grpc.unary_unary_rpc_method_handler, "Evaluate", self._evaluate),
            "EvaluateStream": _handler(grpc.stream_stream_rpc_method_handler, "EvaluateStream", self._stream),
            "ListModels": _handler(grpc.unary_unary_rpc_method_handler, "ListModels", lambda *_: {}),
        }
        service = grpc.method_handlers_generic_handler("mlipd.v1.PotentialService", methods)
        self._server = grpc.server(ThreadPoolExecutor(4), [service])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop(None).wait()

    def _answer(self, request, context):
        self.seen.append(request.structure.positions[0])
        self.headers = dict(context.invocation_metadata())
        changes = self.script(request, context) or {}
        if isinstance(changes, grpc.StatusCode):
            return {"error": {"code": changes.value[0], "message": changes.name}}
        model = {"model": "toy", "model_sha256": "a" * 64, "precision": "float32"}
        return {"response": {"energy": request.structure.positions[0], **model, **changes}}

    def _evaluate(self, request, context):
        self.calls.append("unary")
        answer = self._answer(request, context)
        if "error" in answer:
            context.abort(grpc.StatusCode[answer["error"]["message"]], answer["error"]["message"])
        return answer["response"]

    def _stream(self, messages, context):
        self.calls.append("stream")
        for message in messages:
            yield {"id": message.id, **self._answer(message.request, context)}


def _handler(kind, name, behaviour):
    request, response = message_class(f"{name}Request"), message_class(f"{name}Response")
    return kind(behaviour, request.FromString, lambda fields: response(**fields).SerializeToString())
