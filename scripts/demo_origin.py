"""A deliberately slow HTTP origin on a free loopback port, which it prints."""
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

DELAY_SECONDS = 2
LIFETIME_SECONDS = 60


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        time.sleep(DELAY_SECONDS)
        body = f"{unquote(self.path[1:])}, made at {time.strftime('%H:%M:%S')}".encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", f"max-age={LIFETIME_SECONDS}")
        self.send_header("Surrogate-Key", "demo")
        self.end_headers()
        self.wfile.write(body)

    def log_request(self, code: object = "", size: object = "") -> None:
        print(f"origin: served {self.path!r}", file=sys.stderr)


def main() -> None:
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        print(server.server_port, flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
