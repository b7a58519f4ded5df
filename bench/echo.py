"""A grpcio server that does nothing. It prints its port, and ends with its standard input."""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc

METHOD = "/Echo/Call"

if __name__ == "__main__":
    call: "grpc.RpcMethodHandler[bytes, bytes]" = grpc.unary_unary_rpc_method_handler(lambda request, _: request)
    server = grpc.server(ThreadPoolExecutor(1), [grpc.method_handlers_generic_handler("Echo", {"Call": call})])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    sys.stdin.read()
