"""Hadoop's own daemons and an S3 server, on loopback, from what `make test-hadoop` puts in .hadoop/."""

import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import escape

import psutil

from standalone import SPARK_HOME, listens, wait_for

TOOLS = Path(__file__).parents[2] / ".hadoop"
HOST, KEY, SECRET = "127.0.0.1", "tests", "only-for-the-tests"
START_SECONDS = 600
# Libraries that Hadoop's shaded jars leave out, and PySpark has.
UNSHADED = ("slf4j-api", "log4j-", "commons-logging", "jcl-over", "snappy-java", "jakarta.", "javassist")


def jars(name):
    return str(TOOLS / "jars" / name / "*")


def free_ports(n):
    """Below the range from which the system gives ports to clients, so none is taken before its server starts."""
    ports = []
    for port in range(20_000 + os.getpid() % 100 * 100, 32_000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            ports.append(port)
        if len(ports) == n:
            return iter(ports)
    raise OSError("no free ports")


def write_site(file, values):
    rows = (f"<property><name>{k}</name><value>{escape(str(v))}</value></property>" for k, v in values.items())
    file.write_text("\n".join(["<configuration>", *rows, "</configuration>"]))


def s3_settings(port):
    """With static keys as the only provider, the client never looks for credentials elsewhere."""
    return {
        "fs.s3a.endpoint": f"http://{HOST}:{port}",
        "fs.s3a.endpoint.region": "us-east-1",
        "fs.s3a.path.style.access": "true",
        "fs.s3a.connection.ssl.enabled": "false",
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "fs.s3a.access.key": KEY,
        "fs.s3a.secret.key": SECRET,
    }


class Servers:
    """YARN is started only for the tests that need it. `environment` leads a client to all of them."""

    def __init__(self, folder):
        self.folder, self.conf, self._processes = folder, folder / "conf", {}
        self._ports = free_ports(32)
        self.hdfs_port, self.yarn_port, self.s3_port, self.s3_gate_port = (next(self._ports) for _ in range(4))
        self._filer_port = next(self._ports)
        self.hdfs = f"hdfs://{HOST}:{self.hdfs_port}"
        self.conf.mkdir()
        # Java looks names up in this file alone, so it does not matter what the machine is called.
        (folder / "hosts").write_text(f"{HOST} localhost {socket.gethostname()}\n")
        self._for_java = {
            "JAVA_TOOL_OPTIONS": f"{os.environ['JAVA_TOOL_OPTIONS']} -Djdk.net.hosts.file={folder / 'hosts'}",
            "SPARK_LOCAL_IP": HOST,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.environment = self._for_java | {"HADOOP_CONF_DIR": str(self.conf)}
        self._configure()

    def _address(self):
        return f"{HOST}:{next(self._ports)}"

    def _configure(self):
        core = {"fs.defaultFS": self.hdfs, "hadoop.tmp.dir": self.folder / "data"}
        # Requests to this bucket are not tried again for long, so that a test can outlast them.
        brief = {"retry.limit": 1, "retry.interval": "10ms", "attempts.maximum": 1}
        core |= {f"fs.s3a.bucket.brief.{name}": value for name, value in brief.items()}
        write_site(self.conf / "core-site.xml", core | s3_settings(self.s3_gate_port))
        addresses = ("namenode.http-address", "datanode.address", "datanode.http.address", "datanode.ipc.address")
        hdfs = {f"dfs.{name}": self._address() for name in addresses} | {
            "dfs.replication": 1,
            "dfs.datanode.hostname": HOST,
            "dfs.namenode.resource.du.reserved": 0,
            "dfs.namenode.redundancy.considerLoad": "false",
            "dfs.blocksize": "8m",
        }
        write_site(self.conf / "hdfs-site.xml", hdfs)
        addresses = [f"resourcemanager.{each}" for each in ("scheduler", "resource-tracker", "admin", "webapp")]
        addresses += ["nodemanager", "nodemanager.localizer", "nodemanager.webapp"]
        yarn = {f"yarn.{name}.address": self._address() for name in addresses} | {
            "yarn.resourcemanager.address": f"{HOST}:{self.yarn_port}",
            "yarn.resourcemanager.hostname": HOST,
            "yarn.nodemanager.hostname": HOST,
            "yarn.nodemanager.log-dirs": self.folder / "containers",
            "yarn.nodemanager.resource.memory-mb": 16384,
            "yarn.nodemanager.pmem-check-enabled": "false",
            "yarn.nodemanager.vmem-check-enabled": "false",
            "yarn.nodemanager.disk-health-checker.enable": "false",
            "yarn.nodemanager.disk-health-checker.max-disk-utilization-per-disk-percentage": 100,
            "yarn.nodemanager.env-whitelist": ",".join(["JAVA_HOME", "PATH", "LANG", *self._for_java]),
            "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": 200,
            "yarn.scheduler.capacity.root.queues": "default",
            "yarn.scheduler.capacity.root.default.capacity": 100,
            "yarn.scheduler.capacity.maximum-am-resource-percent": 1,
        }
        write_site(self.conf / "yarn-site.xml", yarn)
        write_site(self.conf / "capacity-scheduler.xml", {})
        logging = ["rootLogger.level=info", "rootLogger.appenderRef.out.ref=out", "appender.out.type=Console"]
        logging += ["appender.out.name=out", "appender.out.layout.type=PatternLayout"]
        (self.folder / "log4j2.properties").write_text("\n".join([*logging, "appender.out.layout.pattern=%d %p %m%n"]))

    def _start(self, name, *command):
        """A worker's Python gets nothing from this environment, so it has only what a job ships."""
        java = Path(os.environ.get("JAVA_HOME") or Path(os.path.realpath(shutil.which("java"))).parents[1])
        environment = self._for_java | {"JAVA_HOME": str(java), "PATH": f"{java}/bin:{os.defpath}", "LANG": "C.UTF-8"}
        with (self.folder / f"{name}.log").open("w") as log:
            self._processes[name] = subprocess.Popen(
                list(map(str, command)),
                env=environment,
                cwd=self.folder,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self._processes[name]

    def java(self, main, *options):
        """The command that runs a class of Hadoop's."""
        libraries = [each for each in (SPARK_HOME / "jars").iterdir() if each.name.startswith(UNSHADED)]
        class_path = os.pathsep.join(map(str, [self.conf, jars("servers"), *libraries]))
        options += ("-Xmx512m", "--add-opens=java.base/java.lang=ALL-UNNAMED")
        return ["java", *options, "-cp", class_path, f"org.apache.hadoop.{main}"]

    def _java(self, name, main, *arguments):
        return self._start(name, *self.java(main, "-Dlog4j2.configurationFile=log4j2.properties"), *arguments)

    def log_of(self, name):
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def _wait_for(self, condition):
        def is_up():
            for name, process in self._processes.items():
                assert process.poll() is None, f"{name} ended:\n{self.log_of(name)[-5000:]}"
            return condition()

        wait_for(is_up, START_SECONDS)

    def start(self):
        self._start_s3()
        assert not self._java("format", "hdfs.server.namenode.NameNode", "-format").wait(), self.log_of("format")
        del self._processes["format"]
        self._java("namenode", "hdfs.server.namenode.NameNode")
        self._java("datanode", "hdfs.server.datanode.DataNode")
        self._wait_for(lambda: "Successfully sent block report" in self.log_of("datanode"))
        self._wait_for(lambda: listens(self.s3_port) and self._make_buckets())

    def start_yarn(self):
        self._java("resourcemanager", "yarn.server.resourcemanager.ResourceManager")
        self._java("nodemanager", "yarn.server.nodemanager.NodeManager")
        self._wait_for(lambda: "Registered with ResourceManager" in self.log_of("nodemanager"))

    def _start_s3(self):
        user = {"name": "tests", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (self.folder / "s3.json").write_text(json.dumps({"identities": [user]}))
        (self.folder / "s3").mkdir()
        ports = {
            f"{part}.port{kind}": next(self._ports)
            for part in ("master", "volume", "filer", "s3")
            for kind in ("", ".grpc")
        }
        options = ports | {
            "dir": "s3",
            "ip": HOST,
            "ip.bind": HOST,
            "s3": "true",
            "s3.port": self.s3_port,
            "filer.port": self._filer_port,
            "s3.port.iceberg": 0,
            "s3.config": "s3.json",
            "master.telemetry": "false",
            "master.peers": "none",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 100,
            "volume.minFreeSpace": 0,
        }
        self._start("s3", TOOLS / "seaweedfs/bin/weed", "server", *(f"-{k}={v}" for k, v in options.items()))

    def put(self, path, content):
        """Straight into a bucket, which is quicker than through Hadoop."""
        self._to_filer(quote(f"/buckets/{path}"), content)

    def _to_filer(self, path, content, headers=()):
        with contextlib.closing(http.client.HTTPConnection(HOST, self._filer_port, timeout=120)) as filer:
            filer.request("PUT", path, content, dict(headers))
            if (status := filer.getresponse().status) >= 300:
                raise OSError(f"status {status}")

    def _make_buckets(self):
        """The server stores a file only once all its parts have found each other."""
        try:
            for bucket in ("lake", "brief"):
                self.put(f"{bucket}/first", b"first" * 1000)
                # Otherwise it clears away empty folders by the clock, and may take a new file along.
                self._to_filer(f"/buckets/{bucket}?tagging", b"", {"Seaweed-X-Amz-Allow-Empty-Folders": "true"})
        except OSError:
            return False
        return True

    def stop(self):
        """Containers have sessions of their own, so they are found as children."""
        for process in self._processes.values():
            with contextlib.suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        child.kill()
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def executors(self):
        containers = psutil.Process(self._processes["nodemanager"].pid).children(recursive=True)
        found = (each.as_dict(["name", "cmdline"]) | {"process": each} for each in containers if each.is_running())
        return [each["process"] for each in found if each["name"] == "java" and "--executor-id" in each["cmdline"]]
