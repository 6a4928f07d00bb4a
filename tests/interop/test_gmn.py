"""GMN is harvested, and DataONE's Python client reads the result from each coordinator."""

import io
import random
import tempfile
import unittest
from pathlib import Path

from d1_client.cnclient_2_0 import CoordinatingNodeClient_2_0
from d1_common.types.exceptions import NotAuthorized, NotFound
from lxml import etree

import load
from peers import Cluster, Gmn, load_objects, wait_until


def members_part(record):
    """A record as XML, without the fields that are the coordinators' own."""
    root = etree.fromstring(record.toxml("utf-8"))
    return [
        etree.tostring(field, method="c14n", exclusive=True)
        for field in root
        if field.tag not in ("serialVersion", "replica")
    ]


class HarvestOfGmn(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_a_thousand_objects_reach_three_coordinators_and_then_only_what_is_new(self):
        gmn = Gmn(self, self.folder, "GMN")
        objects = load_objects(gmn.url, 1000, seed=1)
        stored = [each["pid"] for each in objects if each["formatId"] != load.CSV]
        cluster = Cluster(self, self.folder, 3)

        cluster.run("node", "add", gmn.url)
        counts = cluster.harvest(gmn)

        self.assertEqual((counts["synced"], counts["failed"], counts["retrying"]), (1000, 0, 0))
        fetches = [("meta", each["pid"]) for each in objects] + [("object", pid) for pid in stored]
        gmn.assert_fetched(self, fetches, since=0)
        records = {each["pid"]: gmn.client.getSystemMetadata(each["pid"]) for each in objects}
        contents = {pid: gmn.client.get(pid).content for pid in stored}
        for url in cluster.urls:
            admin = cluster.client(url, as_admin=True)
            self.assertEqual(admin.listObjects(count=0).total, 1000)
            for pid, record in records.items():
                self.assertEqual(members_part(admin.getSystemMetadata(pid)), members_part(record))
            for pid, content in contents.items():
                self.assertEqual(admin.get(pid).content, content)
        self.check_the_other_read_methods(cluster, gmn, objects)

        earlier = len(gmn.fetches())
        body = load.eml_body(random.Random(2), "added-later")
        late = load.Object("added-later", load.EML, body, load.PUBLIC)
        gmn.client.create(late.pid, io.BytesIO(late.body), load.system_metadata(late, "MD5"))
        self.assertEqual(cluster.harvest(gmn)["synced"], 1001)
        gmn.assert_fetched(self, [("meta", late.pid), ("object", late.pid)], since=earlier)
        self.assertTrue(cluster.run("verify")["ok"])

    def check_the_other_read_methods(self, cluster, gmn, objects):
        public = cluster.client(cluster.urls[1], as_admin=False)
        readable = [each for each in objects if each["public"]]
        self.assertTrue(public.ping())
        self.assertEqual(public.listObjects(count=0).total, len(readable))
        self.assertEqual(public.getFormat(load.EML).formatType, "METADATA")
        self.assertIn(load.ORE, [each.formatId for each in public.listFormats().objectFormat])
        self.assertIn(gmn.id, [node.identifier.value() for node in public.listNodes().node])
        with self.assertRaises(NotAuthorized):
            public.getSystemMetadata(next(each["pid"] for each in objects if not each["public"]))
        with self.assertRaises(NotFound):
            public.describe("no-such-object")

        heads = {each["seriesId"]: each["pid"] for each in readable if each["seriesId"]}
        for series, head in heads.items():
            self.assertEqual(public.getSystemMetadata(series).identifier.value(), head)
        for each in readable[:50]:
            pid = each["pid"]
            self.assertEqual(public.getChecksum(pid).value(), each["checksum"])
            self.assertEqual(int(public.describe(pid)["Content-Length"]), each["size"])
            first = public.resolve(pid).objectLocation[0]
            self.assertEqual(first.nodeIdentifier.value(), gmn.id)

    def test_gmn_accepts_our_calls_and_we_take_its_clients_push(self):
        first, second = Gmn(self, self.folder, "FIRST"), Gmn(self, self.folder, "SECOND")
        for gmn, clashing in [(first, b"one"), (second, b"another")]:
            for pid, body in [("copied", b"the same"), ("clashing", clashing)]:
                each = load.Object(pid, load.CSV, body, load.PUBLIC)
                gmn.client.create(pid, io.BytesIO(body), load.system_metadata(each, "MD5"))
        cluster = Cluster(self, self.folder, 1)
        for gmn in (first, second):
            cluster.run("node", "add", gmn.url)
            cluster.harvest(gmn)

        wait_until(lambda: ("POST", "dirtySystemMetadata", "", 200) in first.calls_from_d1sync())
        wait_until(lambda: ("POST", "error", "", 200) in second.calls_from_d1sync())
        self.assertEqual(cluster.run("explain", "clashing")["state"], "failed")

        first.client.archive("copied")
        admin = cluster.client(cluster.urls[0], as_admin=True)
        self.assertTrue(admin.synchronize("copied"))
        wait_until(lambda: admin.getSystemMetadata("copied").archived)

    def test_gmn_is_registered_with_its_own_document_and_called_only_once_it_is_approved(self):
        gmn, cluster = Gmn(self, self.folder, "GMN"), Cluster(self, self.folder, 1)
        load_objects(gmn.url, 5, seed=3)
        operator = CoordinatingNodeClient_2_0(cluster.urls[0], jwt_token=cluster.token("CN=Op"))

        self.assertTrue(operator.register(gmn.client.getCapabilities()))
        self.assertEqual(cluster.run("node", "list")["applications"][0]["url"], gmn.url)
        self.assertEqual(gmn.calls_from_d1sync(), [])
        cluster.run("node", "approve", gmn.id)
        self.assertEqual(cluster.harvest(gmn)["synced"], 5)
