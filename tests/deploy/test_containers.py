"""The image, run by the compose file and as the pods of the overlays."""

import base64
import json
import os
import unittest

from images import image
from pods import Pods
from support import (
    ADMIN,
    ROOT,
    copy_of_k8s,
    one,
    output_of,
    pod_of,
    render,
    run,
    temporary_folder,
    wait_for,
)

SEATS = ["d1sync-1", "d1sync-2", "d1sync-3"]


def is_whole(size, objects):
    """Of the reply to `status`: all vote, and each member has a copy of every object."""

    def check(done):
        status = json.loads(done.stdout) if done.returncode == 0 else {"coordinators": []}
        roles = sorted(seat["role"] for seat in status["coordinators"] if seat["reachable"])
        return (
            roles == ["leader"] + ["voter"] * (size - 1)
            and status["objects"] == objects
            and all(member["counts"]["synced"] == objects for member in status["members"])
        )

    return check


class Compose(unittest.TestCase):
    def test_one_command_gives_a_cluster_that_harvests_and_replicates_and_keeps_its_data(self):
        closed = temporary_folder(self.addCleanup) / "closed.yaml"
        closed.write_text("networks: {default: {internal: true}}")
        variables = {**os.environ, "D1SYNC_IMAGE": image(), "D1SYNC_ADMIN_TOKEN": ADMIN}
        files = ["-f", ROOT / "deploy/compose.yaml", "-f", closed]
        compose = ["docker-compose", "-p", f"d1sync-test-{os.getpid()}", *files]

        def in_container(*command):
            return run(*compose, "exec", "-T", "d1sync-2", *command, env=variables)

        self.addCleanup(run, *compose, "down", "--volumes", "--timeout=0", env=variables)
        output_of(*compose, "up", "-d", env=variables)
        status = wait_for(lambda: in_container("d1sync", "status", "--json"), is_whole(3, 3))
        self.assertEqual(len(json.loads(status.stdout)["members"]), 2)
        wait_for(lambda: "imaginary pier" in in_container("d1sync", "search", "tide").stdout)
        self.assertEqual(in_container("id", "-u").stdout, "65532\n")
        self.assertIn("Read-only file system", in_container("touch", "/tmp/x").stderr)

        output_of(*compose, "down", env=variables)
        output_of(*compose, "up", "-d", *SEATS, env=variables)
        wait_for(lambda: in_container("d1sync", "status", "--json"), is_whole(3, 3))


class Overlays(unittest.TestCase):
    def wait_until_whole(self, pods, via, size, objects):
        wait_for(lambda: pods.try_to(via, "status"), is_whole(size, objects))
        self.assertTrue(pods.ask(via, "verify")["ok"])

    def publish(self, pods, via, name, url):
        script = (
            "unset D1SYNC_TOKEN; mkdir -p $0 && cp /usr/share/d1sync/trial/sample/* $0 && "
            "d1sync publish $0 --id $0 --rights-holder CN=Test --url $1"
        )
        inside = ["docker", "exec", pods.container(via), "sh", "-c"]
        wait_for(lambda: run(*inside, script, name, url), lambda it: it.returncode == 0)

    def test_the_trial_survives_a_pod_cut_off_and_one_made_anew_and_grows_to_five(self):
        trial = copy_of_k8s(self.addCleanup) / "overlays/trial"
        documents = render(trial)
        pods, spec = Pods(self, image(), documents), one(documents, "StatefulSet", "d1sync")["spec"]
        first = spec["ordinals"]["start"]
        self.assertEqual([f"d1sync-{first + n}" for n in range(spec["replicas"])], SEATS)

        pods.start("d1sync-3")
        wait_for(lambda: pods.passes("d1sync-3", "startup"))
        self.assertFalse(pods.passes("d1sync-3", "readiness"))
        for pod in ["d1sync-2", "d1sync-1", "coast-0", "alpine-0"]:
            pods.start(pod)
        pods.run_job("populate")
        self.wait_until_whole(pods, "d1sync-1", 3, 3)
        self.assertEqual(len(pods.ask("d1sync-1", "status")["members"]), 2)
        wait_for(lambda: all(pods.passes(pod, "readiness") for pod in SEATS))
        for name, is_let_in in [("coordinator", True), ("coast", False), (None, False)]:
            shown = [
                "--cert",
                trial / f"secrets/{name}.pem",
                "--key",
                trial / f"secrets/{name}.key",
            ]
            status = pods.curl("d1sync-1", "https://127.0.0.1:9443/", *(shown if name else []))
            self.assertEqual(status != 0, is_let_in, name)

        leader = f"d1sync-{pods.ask('d1sync-1', 'status')['leader']}"
        stays, lost = (pod for pod in SEATS if pod != leader)
        pods.cut_off(leader)
        wait_for(lambda: not pods.passes(leader, "readiness"))
        self.assertTrue(pods.passes(leader, "liveness"))
        self.publish(pods, stays, "while-cut-off", "https://coast:8443/mn")
        wait_for(lambda: '"objects":6' in pods.try_to(stays, "status").stdout)
        pods.reconnect(leader)
        self.wait_until_whole(pods, leader, 3, 6)

        # The fourth takes the address that has come free.
        old_address = pods.address(lost)
        pods.delete(lost, claim=f"data-{lost}")
        pods.start("d1sync-4")
        pods.start(lost)
        self.assertNotEqual(pods.address(lost), old_address)
        self.wait_until_whole(pods, lost, 3, 6)

        pods.start("d1sync-5")
        for seat in (4, 5):
            wait_for(lambda seat=seat: pods.passes(f"d1sync-{seat}", "startup"))
            pods.ask(stays, "cluster", "add", f"{seat}=d1sync-{seat}.d1sync-peers:9443")
        self.publish(pods, lost, "on-five", "https://alpine:8443/mn")
        self.wait_until_whole(pods, "d1sync-5", 5, 9)
        for line in pods.log(leader).splitlines():
            self.assertIn("level", json.loads(line))

    def test_the_cache_is_warmed_from_a_trial_and_keeps_its_files_when_its_pod_is_made_anew(self):
        k8s = copy_of_k8s(self.addCleanup)
        settings, ours = k8s / "overlays/cache/kustomization.yaml", k8s / "overlays/trial/secrets"
        settings.write_text(settings.read_text().replace("cn.example.org", "d1sync:8443"))
        names = ["--subject=CN=cache", "--host=d1sync-cache"]
        output_of("d1sync", "certs", "issue", "cache", "--dir", ours, *names)
        documents = [
            *render(k8s / "overlays/trial"),
            *render(k8s / "overlays/cache"),
            secret("d1sync-cache-tls", pair(ours, "cache")),
        ]
        pods, cache = Pods(self, image(), documents), "d1sync-cache-0"
        for pod in [*SEATS, "coast-0", "alpine-0"]:
            pods.start(pod)
        pods.run_job("populate")
        self.publish(pods, "d1sync-1", "wanted", "https://coast:8443/mn")
        self.wait_until_whole(pods, "d1sync-1", 3, 6)

        for was_cached in (False, True):
            pods.start(cache)
            wait_for(lambda: all(pods.passes(cache, it) for it in ("readiness", "liveness")))
            objects = pods.ask(cache, "cache", "warm", "wanted")["objects"]
            self.assertEqual([each["was_cached"] for each in objects], [was_cached] * 3)
            url = "https://127.0.0.1:8443/dataone/wanted/tides.csv"
            self.assertEqual(pods.curl(cache, url), 200)
            pods.delete(cache)

    def test_production_keeps_its_two_certificates_apart_and_is_restored_from_its_backup(self):
        k8s, host = copy_of_k8s(self.addCleanup), "cn.d1sync.test"
        settings = k8s / "overlays/production/kustomization.yaml"
        settings.write_text(settings.read_text().replace("cn.example.org", host))
        trial = render(k8s / "overlays/trial")
        documents = [
            *render(k8s / "overlays/production"),
            *render(k8s / "overlays/restore"),
            *(one(trial, kind, "coast") for kind in ("StatefulSet", "Service")),
        ]
        # In the place of cert-manager, and of an authority that everyone trusts.
        ours, public = k8s / "overlays/trial/secrets", temporary_folder(self.addCleanup)
        hosts = ",".join(one(documents, "Certificate", "d1sync")["spec"]["dnsNames"])
        certs = ["d1sync", "certs"]
        output_of(*certs, "issue", "cn", "--dir", ours, "--node-id=urn:node:CN", "--host", hosts)
        output_of(*certs, "init", "--dir", public, "--node-id=public", f"--host={host}")
        documents += [
            one(trial, "Secret", "coast-tls"),
            secret("d1sync-admin", {"token": ours / "admin-token"}),
            secret("d1sync-tls", pair(ours, "cn")),
            secret("d1sync-public", pair(public, "coordinator")),
        ]
        # In the place of the Ingress, the pods have its name, on their own port.
        pod_of(one(documents, "CronJob", "d1sync-backup"))["spec"]["containers"][0]["args"][-1] += (
            ":8443"
        )
        member = pod_of(one(documents, "StatefulSet", "coast"))["spec"]["containers"][0]
        member["args"] = [each.replace("//d1sync:", f"//{host}:") for each in member["args"]]
        pods = Pods(self, image(), documents)
        pods.more_flags = [f"--volume={public}/ca.pem:/etc/ssl/certs/ca-certificates.crt:ro"]
        pods.more_names = [host]

        for pod in SEATS:
            pods.start(pod)
        pods.more_names = []
        pods.start("coast-0")
        wait_for(
            lambda: pods.try_to("d1sync-1", "node", "add", "https://coast:8443/mn"),
            lambda it: it.returncode == 0,
        )
        self.publish(pods, "d1sync-1", "kept", "https://coast:8443/mn")
        self.wait_until_whole(pods, "d1sync-1", 3, 3)
        pods.run_job("d1sync-backup", "CronJob")

        self.publish(pods, "d1sync-1", "after-the-backup", "https://coast:8443/mn")
        self.wait_until_whole(pods, "d1sync-1", 3, 6)
        pods.delete("coast-0")

        for pod in SEATS[:2]:
            pods.delete(pod, claim=f"data-{pod}")
        pods.ask("d1sync-3", "backup", "--stale", "rescued")
        pods.ask("d1sync-3", "restore", "rescued", "--data-dir", "data-2")
        pods.delete("d1sync-3")
        variables = one(documents, "ConfigMap", "d1sync-settings")["data"]
        variables["D1SYNC_DATA_DIR"] += "-2"
        for pod in SEATS:
            pods.start(pod)
        self.wait_until_whole(pods, "d1sync-1", 3, 6)

        for pod in SEATS:
            pods.delete(pod, claim=f"data-{pod}")
        variables["D1SYNC_DATA_DIR"] = variables["D1SYNC_DATA_DIR"].removesuffix("-2")
        pods.run_job("d1sync-restore")
        for pod in SEATS:
            pods.start(pod)
        self.wait_until_whole(pods, "d1sync-2", 3, 3)


def pair(folder, name):
    return {
        "tls.crt": folder / f"{name}.pem",
        "tls.key": folder / f"{name}.key",
        "ca.crt": folder / "ca.pem",
    }


def secret(name, files):
    data = {key: base64.b64encode(file.read_bytes()) for key, file in files.items()}
    return {"kind": "Secret", "metadata": {"name": name}, "data": data}
