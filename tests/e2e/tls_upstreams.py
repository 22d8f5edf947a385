"""Redis and memcached behind TLS. larder is given `tls_port`, and the test's own calls use `port`.

PYTEST_DONT_REWRITE, as upstreams.py is.
"""
import subprocess

from harness import free_port
from upstreams import Memcached, Redis, program


def issue_certificate(folder, name, names=None, issuer=None):
    """Writes NAME.pem and NAME.key, and returns both. Without `names` it is an authority."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = [program("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt",
               "ec_paramgen_curve:prime256v1", "-nodes", "-days", "2", "-subj", f"/CN={name}",
               "-out", certificate, "-keyout", key]
    if names:
        command += ["-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE"]
    if issuer:
        command += ["-CA", issuer[0], "-CAkey", issuer[1]]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


class WithTls:
    """Its certificate is for localhost and 127.0.0.1, and is signed by `authority`."""

    def prepare(self):
        super().prepare()
        self.tls_port = free_port()
        authority = issue_certificate(self.folder, "authority")
        self.authority = authority[0]
        self.certificate, self.key = issue_certificate(
            self.folder, "server", "DNS:localhost,IP:127.0.0.1", authority)
        self.settings = f"ca_file = {self.authority}"

    def url(self, port=None, **url):
        return super().url(port=port or self.tls_port, **url)


class TlsRedis(WithTls, Redis):
    scheme = "rediss"

    def command(self):
        return [*super().command(), "--tls-port", self.tls_port, "--tls-auth-clients", "no",
                "--tls-cert-file", self.certificate, "--tls-key-file", self.key]


class TlsMemcached(WithTls, Memcached):
    scheme = "memcacheds"

    def command(self):
        command = super().command()
        listeners = f"127.0.0.1:{self.tls_port},notls:127.0.0.1:{self.port}"
        command[command.index("-l") + 1] = listeners
        return [*command, "-Z", "-o", f"ssl_chain_cert={self.certificate},ssl_key={self.key}"]
