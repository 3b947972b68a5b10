"""The client's side of TLS, for a TAK Server or an MQTT broker."""

import os
import ssl
from dataclasses import dataclass

from kalmand_protocols import KalmandError

PASSWORD_VARIABLE = "KALMAND_TLS_PASSWORD"


@dataclass(frozen=True)
class Tls:
    """Paths of PEM files. Without `ca`, the system's authorities vouch for the server."""

    ca: str | None = None
    cert: str | None = None
    key: str | None = None

    def __bool__(self) -> bool:
        return bool(self.ca or self.cert or self.key)

    def context(self) -> ssl.SSLContext:
        if self.key and not self.cert:
            raise KalmandError("--tls-key needs its certificate, in --tls-cert")
        for path in filter(None, (self.ca, self.cert, self.key)):
            with open(path, "rb") as file:
                if b"-----BEGIN" not in file.read(1 << 20):
                    raise KalmandError(f"{path} is not PEM; `openssl pkcs12 -in FILE -out FILE.pem` converts a .p12")
        try:
            context = ssl.create_default_context(cafile=self.ca)
        except ssl.SSLError:
            raise KalmandError(f"{self.ca} holds no authority's certificate") from None
        if self.ca:  # a private authority often lacks extensions that only the strict mode asks for
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            if self.cert:
                context.load_cert_chain(self.cert, self.key, os.environ.get(PASSWORD_VARIABLE, "").encode())
        except ssl.SSLError:
            raise KalmandError(
                f"{self.key or self.cert} has no key that fits the certificate; --tls-key names the key's file, "
                f"and {PASSWORD_VARIABLE} gives its password"
            ) from None
        return context


def reason_of(error: OSError) -> str:
    """Why a connection failed, in the user's terms."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message.rstrip('.')}); --tls-ca names its authority"
    if isinstance(error, ssl.SSLError) and error.reason:
        advice = "; it wants a client certificate that it knows, in --tls-cert" * ("ALERT" in error.reason)
        return f"TLS failed ({error.reason.lower().replace('_', ' ')}){advice}"
    return "it does not answer" if isinstance(error, TimeoutError) else error.strerror or str(error)
