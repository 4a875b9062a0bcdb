"""Options for a test broker that also speaks TLS and SASL, with keys made for the run."""

import subprocess

PASSWORD = "made-up-s3cret"
KEY_PASSWORD = "made-up-k3y"


def secured(folder):
    """One certificate serves the broker and its client. The user `guest` may do nothing."""

    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)

    for name in ("own", "other"):
        openssl(
            f"req -x509 -newkey rsa:2048 -days 2 -subj /CN={name} -keyout {name}.key"
            f" -out {name}.pem -passout pass:{KEY_PASSWORD} -addext subjectAltName=IP:127.0.0.1"
        )
    openssl(
        f"pkcs12 -export -in own.pem -inkey own.key -passin pass:{KEY_PASSWORD} -out own.p12"
        f" -passout pass:{KEY_PASSWORD}"
    )
    module = "org.apache.kafka.common.security"
    users = f'user_works="{PASSWORD}" user_guest="{PASSWORD}"'
    return {
        "listeners": ["SSL", "SASL_SSL"],
        "scram": f"SCRAM-SHA-512=[name=works,password={PASSWORD}]",
        "properties": {
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": folder / "own.p12",
            "ssl.keystore.password": KEY_PASSWORD,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": folder / "own.pem",
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f"{module}.plain.PlainLoginModule required {users};"
            ),
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
                f"{module}.scram.ScramLoginModule required;"
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:works;User:CN=own",
        },
    }
