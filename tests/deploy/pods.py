"""Runs the pods of rendered manifests as Docker containers, on a network with no way out.

It does a kubelet's part: arguments, variables, secrets, volumes, names and the security context
all come from the manifests. It does not schedule, restart, or keep unready pods out of a Service.
"""

import base64
import json
import os
import re
import shutil

from support import one, output_of, pod_of, run, temporary_folder, wait_for


class Pods:
    def __init__(self, test, image, documents):
        self.test, self.image, self.documents = test, image, documents
        self.folder = temporary_folder(test.addCleanup)
        self.network = f"d1sync-test-{self.folder.name}"
        output_of("docker", "network", "create", "--internal", self.network)
        test.addCleanup(run, "docker", "network", "rm", self.network)
        self.specs, self.aliases = {}, {}
        # What the manifests leave to the place where they are applied.
        self.more_flags, self.more_names = [], []

    def container(self, pod):
        return f"{self.network}-{pod}"

    def start(self, pod, kind="StatefulSet"):
        workload = one(self.documents, kind, re.sub(r"-\d+$", "", pod))
        template = pod_of(workload)
        spec = template["spec"]
        (container,) = spec["containers"]
        variables = self.variables(pod, container)
        words = [expand(word, variables) for word in container.get("args", [])]
        self.specs[pod], self.aliases[pod] = container, self.names(pod, workload)

        user, rights = spec["securityContext"], container["securityContext"]
        flags = [
            f"--name={self.container(pod)}",
            f"--hostname={pod}",
            f"--network={self.network}",
            f"--user={user['runAsUser']}:{user['runAsGroup']}",
            f"--read-only={rights['readOnlyRootFilesystem']}",
            f"--security-opt=no-new-privileges:{not rights['allowPrivilegeEscalation']}",
            f"--restart={'on-failure' if spec.get('restartPolicy') == 'OnFailure' else 'no'}",
            *(f"--cap-drop={each}" for each in rights["capabilities"]["drop"]),
            *(f"--entrypoint={each}" for each in container.get("command", [])),
            *(f"--env={name}={value}" for name, value in variables.items()),
            *(f"--network-alias={name}" for name in self.aliases[pod]),
            *(f"--add-host={it['hostnames'][0]}:{it['ip']}" for it in spec.get("hostAliases", [])),
            *(self.volume(pod, spec, mount) for mount in container["volumeMounts"]),
            *self.more_flags,
        ]
        self.test.addCleanup(self.delete, pod)
        output_of("docker", "run", "--detach", *flags, self.image, *words)

    def run_job(self, name, kind="Job"):
        self.start(name, kind)

        def has_ended():
            return self.inspect(name)["State"]["Status"] == "exited"

        wait_for(lambda: (has_ended(), self.log(name)), lambda found: found[0])
        assert self.inspect(name)["State"]["ExitCode"] == 0, self.log(name)

    def variables(self, pod, container):
        variables = {}
        for source in container.get("envFrom", []):
            variables |= one(self.documents, "ConfigMap", source["configMapRef"]["name"])["data"]
        for variable in container.get("env", []):
            match variable.get("valueFrom"):
                case None:
                    value = expand(variable["value"], variables)
                case {"fieldRef": {"fieldPath": "metadata.name"}}:
                    value = pod
                case {"secretKeyRef": {"name": name, "key": key}}:
                    value = self.secret(name)[key].decode()
                case {"configMapKeyRef": {"name": name, "key": key}}:
                    value = one(self.documents, "ConfigMap", name)["data"][key]
                case other:
                    raise AssertionError(other)
            variables[variable["name"]] = value
        return variables

    def secret(self, name):
        data = one(self.documents, "Secret", name)["data"]
        return {key: base64.b64decode(value) for key, value in data.items()}

    def names(self, pod, workload):
        labels, names = pod_of(workload).get("metadata", {}).get("labels", {}), []
        for service in (each for each in self.documents if each["kind"] == "Service"):
            name, spec = service["metadata"]["name"], service["spec"]
            if spec["selector"].items() <= labels.items():
                is_headless = spec.get("clusterIP") == "None"
                assert not is_headless or workload["spec"]["serviceName"] == name
                names += [f"{pod}.{name}"] if is_headless else [name, *self.more_names]
        return names

    def volume(self, pod, spec, mount):
        source = next((it for it in spec["volumes"] if it["name"] == mount["name"]), {})
        claim = source.get("persistentVolumeClaim", {}).get("claimName", f"{mount['name']}-{pod}")
        folder, group = self.folder / claim, spec["securityContext"]["fsGroup"]
        folder.mkdir(exist_ok=True)
        os.chown(folder, 0, group)
        folder.chmod(0o2770)
        if secret := source.get("secret"):
            for key, value in self.secret(secret["secretName"]).items():
                (folder / key).write_bytes(value)
                (folder / key).chmod(secret["defaultMode"])
        if files := source.get("configMap"):
            for key, text in one(self.documents, "ConfigMap", files["name"])["data"].items():
                (folder / key).write_text(text)
        return f"--volume={folder}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}"

    def delete(self, pod, claim=None):
        run("docker", "rm", "--force", self.container(pod))
        if claim:
            shutil.rmtree(self.folder / claim)

    def cut_off(self, pod):
        output_of("docker", "network", "disconnect", self.network, self.container(pod))

    def reconnect(self, pod):
        aliases = [f"--alias={name}" for name in self.aliases[pod]]
        output_of("docker", "network", "connect", *aliases, self.network, self.container(pod))

    def inspect(self, pod):
        return json.loads(output_of("docker", "inspect", self.container(pod)))[0]

    def address(self, pod):
        return self.inspect(pod)["NetworkSettings"]["Networks"][self.network]["IPAddress"]

    def log(self, pod):
        return run("docker", "logs", "--tail=20", self.container(pod)).stderr

    def curl(self, pod, url, *flags):
        """From inside its network namespace. Gives the status, or 0."""
        inside = ["nsenter", "--net", f"--target={self.inspect(pod)['State']['Pid']}"]
        usual = ["--insecure", "--max-time", "10", "--output", "/dev/null", "-w", "%{http_code}"]
        return int(run(*inside, "curl", *usual, *flags, url).stdout or 0)

    def passes(self, pod, probe):
        container = self.specs[pod]
        get = container[f"{probe}Probe"]["httpGet"]
        (port,) = (it["containerPort"] for it in container["ports"] if it["name"] == get["port"])
        return self.curl(pod, f"{get['scheme']}://127.0.0.1:{port}{get['path']}") == 200

    def try_to(self, pod, *arguments):
        """As with `kubectl exec POD -- d1sync`."""
        return run("docker", "exec", self.container(pod), "d1sync", "--json", *arguments)

    def ask(self, pod, *arguments):
        done = self.try_to(pod, *arguments)
        assert done.returncode == 0, f"{arguments}: {done.stderr}{self.log(pod)}"
        return json.loads(done.stdout)


def expand(text, variables):
    return re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], text)
