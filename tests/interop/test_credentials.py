"""Certificates and tokens that other libraries have made, and ours as they read them."""

import datetime
import io
import os
import tempfile
import time
import unittest
from pathlib import Path

import d1_common.cert.x509
import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import NameOID
from d1_client.mnclient_2_0 import MemberNodeClient_2_0
from d1_common.types import dataoneTypes_v1 as types
from d1_common.types.exceptions import InvalidToken
from pyasn1.codec.der.encoder import encode
from pyasn1.type.char import UTF8String

import load
from peers import ADMIN, Cluster, output_of, start_member

PEM = serialization.Encoding.PEM
SUBJECT_INFO = x509.ObjectIdentifier("1.3.6.1.4.1.34998.2.1")


def private_pem(key):
    form = serialization.PrivateFormat.TraditionalOpenSSL
    return key.private_bytes(PEM, form, serialization.NoEncryption())


class Credentials(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.key = rsa.generate_private_key(65537, 2048)
        (self.folder / "user.key").write_bytes(private_pem(self.key))

    def publish(self, client, pid, reader):
        each = load.Object(pid, load.CSV, b"1", [(reader, "read")])
        client.create(pid, io.BytesIO(each.body), load.system_metadata(each, "MD5"))

    def issue(self, name, extension):
        authority = x509.load_pem_x509_certificate((self.folder / "ca.pem").read_bytes())
        signer = serialization.load_pem_private_key((self.folder / "ca.key").read_bytes(), None)
        now, hour = datetime.datetime.now(datetime.UTC), datetime.timedelta(hours=1)
        builder = x509.CertificateBuilder(
            authority.subject, name, self.key.public_key(), 7, now - hour, now + hour
        )
        builder = builder.add_extension(x509.UnrecognizedExtension(SUBJECT_INFO, extension), False)
        certificate = builder.sign(signer, hashes.SHA256())
        (self.folder / "user.pem").write_bytes(certificate.public_bytes(PEM))
        return certificate

    def test_a_certificate_brings_its_subject_and_those_in_its_subject_info(self):
        output_of(os.environ["D1_BINARY"], "certs", "init", f"--dir={self.folder}")
        files = {"cert": "coordinator.pem", "key": "coordinator.key", "ca": "ca.pem"}
        flags = [f"--tls-{flag}={self.folder / file}" for flag, file in files.items()]
        url, trust = start_member(self, self.folder, "A", *flags), str(self.folder / "ca.pem")
        name = x509.Name(
            x509.NameAttribute(oid, value)
            for oid, value in [
                (NameOID.DOMAIN_COMPONENT, "org"),
                (NameOID.DOMAIN_COMPONENT, "example"),
                (NameOID.COUNTRY_NAME, "US"),
                (NameOID.ORGANIZATION_NAME, "Tests, Inc."),
                (NameOID.COMMON_NAME, "Test Müller A123"),
            ]
        )
        subject = d1_common.cert.x509.extract_subject_from_dn(self.issue(name, b""))

        def person(subject, **links):
            return types.Person(subject=subject, givenName=["A"], familyName="B", **links)

        info = types.subjectInfo(
            person=[
                person(subject, equivalentIdentity=["CN=Other self"], verified=True),
                person("CN=Bystander", isMemberOf=["CN=Their group"]),
            ],
            group=[
                types.Group(
                    subject="CN=Lab",
                    groupName="Lab",
                    hasMember=["CN=Other self", "CN=Bystander"],
                    rightsHolder=["CN=Bystander"],
                )
            ],
        ).toxml("utf-8")
        own = [subject, "CN=Other self", "CN=Lab", "verifiedUser", "authenticatedUser"]
        admin = MemberNodeClient_2_0(url, jwt_token=ADMIN, verify_tls=trust)
        for number, reader in enumerate([*own, "CN=Bystander", "CN=Their group"]):
            self.publish(admin, str(number), reader)

        for extension in [info, encode(UTF8String(info.decode()))]:
            self.issue(name, extension)
            files = {"cert_pem_path": "user.pem", "cert_key_path": "user.key"}
            paths = {option: str(self.folder / file) for option, file in files.items()}
            listed = MemberNodeClient_2_0(url, verify_tls=trust, **paths).listObjects().objectInfo
            self.assertEqual([each.identifier.value() for each in listed], list("01234"))

    def test_tokens_pass_between_us_and_another_library_in_both_directions(self):
        cluster = Cluster(self, self.folder, 1)
        ours = cluster.run("token", "key")["public_pem"]
        self.assertEqual(jwt.decode(cluster.token("CN=A"), ours, ["RS256"])["sub"], "CN=A")
        cluster.run("token", "replace-key", f"--from={self.folder / 'user.key'}")
        imported = self.key.public_key()
        self.assertEqual(jwt.decode(cluster.token("CN=B"), imported, ["RS256"])["sub"], "CN=B")

        issuer = self.folder / "issuer.pem"
        issuer.write_text(cluster.run("token", "key")["public_pem"])
        url = start_member(self, self.folder, "A", f"--token-issuer={issuer}")
        self.publish(MemberNodeClient_2_0(url, jwt_token=ADMIN), "private", "CN=A")

        def total(**claims):
            token = jwt.encode({"sub": "CN=A", **claims}, self.key, "RS256")
            return MemberNodeClient_2_0(url, jwt_token=token).listObjects().total

        later = int(time.time()) + 3600
        self.assertEqual(total(exp=later, fullName="A", consumerKey="k", ttl=64800000), 1)
        self.assertEqual(total(exp=later, aud=["urn:node:B", "urn:node:A"]), 1)
        wrong = [{"aud": ["urn:node:B"]}, {"nbf": later}, {"nbf": "now"}, {"exp": 1}, {"exp": None}]
        for claims in wrong:
            with self.assertRaises(InvalidToken, msg=claims):
                total(**{"exp": later, **claims})
