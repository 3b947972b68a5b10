"""A throwaway authority, with a server's certificate and a client's, as PEM files."""

import ssl

import trustme


class Certificates:
    def __init__(self, folder, server_name):
        authority = trustme.CA()
        self.ca, self.server, self.client = (folder / f"{name}.pem" for name in ("ca", "server", "client"))
        authority.cert_pem.write_to_path(self.ca)
        authority.issue_cert(server_name).private_key_and_cert_chain_pem.write_to_path(self.server)
        authority.issue_cert("kalmand").private_key_and_cert_chain_pem.write_to_path(self.client)
        self.client_flags = "--tls-ca", self.ca, "--tls-cert", self.client

    def server_context(self):
        """It insists on the client's certificate."""
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.ca)
        context.load_cert_chain(self.server)
        context.verify_mode = ssl.CERT_REQUIRED
        return context
