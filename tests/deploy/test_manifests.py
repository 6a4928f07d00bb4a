"""Every overlay renders and is valid, and keeps the promises that no schema checks."""

import re
import shutil
import tomllib
import unittest

import kubernetes_validate

from support import ROOT, copy_of_k8s, one, output_of, pod_of, render, run, temporary_folder

OLDEST_AND_NEWEST = ["1.33", "1.37"]
WITHOUT_A_SCHEMA = {"cert-manager.io/v1", "monitoring.coreos.com/v1"}
WORKLOADS = {"StatefulSet", "Job", "CronJob"}


class Manifests(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        k8s = copy_of_k8s(cls.addClassCleanup)
        cls.overlays = {
            each.parent.name: render(each.parent) for each in k8s.rglob("kustomization.yaml")
        }
        cls.all = [each for documents in cls.overlays.values() for each in documents]

    def test_each_is_valid(self):
        self.assertEqual(set(self.overlays), {"base", "trial", "production", "restore", "cache"})
        for document in self.all:
            for version in OLDEST_AND_NEWEST * (document["apiVersion"] not in WITHOUT_A_SCHEMA):
                kubernetes_validate.validate(document, version, strict=True)

        misspelt = {**one(self.overlays["base"], "Service", "d1sync"), "spce": {}}
        with self.assertRaises(kubernetes_validate.ValidationError):
            kubernetes_validate.validate(misspelt, OLDEST_AND_NEWEST[-1], strict=True)

    def test_the_trial_needs_nothing_installed_and_holds_no_key_of_the_authority(self):
        trial = self.overlays["trial"]
        self.assertFalse({each["apiVersion"] for each in trial} & WITHOUT_A_SCHEMA)
        keys = {key for each in trial if each["kind"] == "Secret" for key in each["data"]}
        self.assertEqual(keys, {"token", "tls.crt", "tls.key", "ca.crt"})

    def test_production_has_no_secret_and_one_name_for_its_host(self):
        production = self.overlays["production"]
        self.assertNotIn("Secret", {each["kind"] for each in production})
        pod = pod_of(one(production, "StatefulSet", "d1sync"))["spec"]
        ingress = one(production, "Ingress", "d1sync")["spec"]
        (endpoint,) = one(production, "ServiceMonitor", "d1sync")["spec"]["endpoints"]
        hosts = {
            *one(production, "Certificate", "d1sync-public")["spec"]["dnsNames"],
            *ingress["tls"][0]["hosts"],
            *pod["hostAliases"][0]["hostnames"],
            ingress["rules"][0]["host"],
            endpoint["tlsConfig"]["serverName"],
        }
        self.assertEqual(hosts, {"cn.example.org"})
        issued = {each["spec"].get("secretName") for each in production if "spec" in each}
        self.assertLessEqual({each["secret"]["secretName"] for each in pod["volumes"]}, issued)

    def test_each_pod_is_restricted_has_resources_and_runs_this_release(self):
        cargo = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]
        for workload in (each for each in self.all if each["kind"] in WORKLOADS):
            pod = pod_of(workload)["spec"]
            self.assertTrue(pod["securityContext"]["runAsNonRoot"])
            self.assertEqual(pod["securityContext"]["seccompProfile"], {"type": "RuntimeDefault"})
            # Or the Service d1sync would set variables that start with D1SYNC_.
            self.assertIs(pod["enableServiceLinks"], False)
            for container in pod["containers"]:
                restricted = {
                    "allowPrivilegeEscalation": False,
                    "readOnlyRootFilesystem": True,
                    "capabilities": {"drop": ["ALL"]},
                }
                self.assertEqual(container["securityContext"], restricted)
                self.assertEqual(set(container["resources"]), {"requests", "limits"})
                self.assertEqual(container["image"], f"d1sync:{cargo['version']}")

    def test_each_selector_finds_the_coordinators_and_they_find_each_other_before_readiness(self):
        for overlay in (self.overlays[name] for name in ("base", "trial", "production")):
            stateful_set = one(overlay, "StatefulSet", "d1sync")
            peers = one(overlay, "Service", stateful_set["spec"]["serviceName"])["spec"]
            policy = one(overlay, "NetworkPolicy", "d1sync")["spec"]
            for selector in [
                peers["selector"],
                one(overlay, "Service", "d1sync")["spec"]["selector"],
                one(overlay, "PodDisruptionBudget", "d1sync")["spec"]["selector"]["matchLabels"],
                policy["podSelector"]["matchLabels"],
                policy["ingress"][1]["from"][0]["podSelector"]["matchLabels"],
            ]:
                self.assertEqual(selector, pod_of(stateful_set)["metadata"]["labels"])
            self.assertTrue(peers["publishNotReadyAddresses"])
            self.assertEqual(stateful_set["spec"]["podManagementPolicy"], "Parallel")


class Unit(unittest.TestCase):
    def test_systemd_finds_no_fault_and_d1sync_takes_its_command(self):
        folder = temporary_folder(self.addCleanup)
        text = (ROOT / "deploy/d1sync@.service").read_text()
        text = text.replace("/usr/local/bin/d1sync", shutil.which("d1sync"))
        (folder / "d1sync@.service").write_text(text)
        verified = run("systemd-analyze", "verify", folder / "d1sync@coordinator.service")
        self.assertEqual((verified.returncode, verified.stdout + verified.stderr), (0, ""))

        (folder / "coordinator.toml").write_text('listen = "127.0.0.1:8081"')
        command = re.search("^ExecStart=(.*)", text, re.MULTILINE)[1].replace("%i", "coordinator")
        for place in ["/etc/d1sync", "${STATE_DIRECTORY}"]:
            command = command.replace(place, str(folder))
        program, *arguments = command.split()
        output_of(program, "config", "check", *arguments)
