"""Replays the Dockerfile in a fresh debootstrap tree, for machines with no Docker engine.

    sudo python3 tests/replay_dockerfile.py TREE [--target cuda] [--from-host PATH]...

It then runs the quick start with no display, as the image's user and as one that the image does not
know, into a mounted folder that each owns. The first also runs a finite body and a polycrystal.
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
SUITES = {"13": "trixie"}


def instructions(target):
    stages = {}
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines():
        word, _, rest = line.partition(" ")
        if word == "FROM":
            parent, _, name = rest.split()
            steps = stages[name] = list(stages.get(parent, [("FROM", parent)]))
        elif word and not word.startswith("#"):
            steps.append((word, rest))
    return stages[target]


def inside(tree, command, environment, folder, user="0", volume=None):
    """The mounts are private to the command, and end with it."""
    mounts = [
        f"mount -t proc proc {tree}/proc",
        f"mount --rbind /dev {tree}/dev",
        f"mount --rbind /sys {tree}/sys",
    ]
    mounts += [f"mount --bind {volume} {tree}{folder}"] if volume else []
    variables = [f"{key}={value}" for key, value in environment.items()]
    enter = [
        "chroot",
        f"--userspec={user}:{user}",
        str(tree),
        "env",
        "-i",
        "-C",
        folder,
        *variables,
        *command,
    ]
    subprocess.run(
        ["unshare", "--mount", "sh", "-c", " && ".join([*mounts, shlex.join(enter)])], check=True
    )


def replay(tree, target, from_host):
    environment, folder, user, entry = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}, "/", "0", []
    for word, rest in instructions(target):
        print(f"--- {word} {' '.join(rest.split())}", flush=True)
        if word == "FROM":
            suite = SUITES[rest.partition(":")[2].partition(".")[0]]
            subprocess.run(["debootstrap", "--variant=minbase", suite, tree], check=True)
            for path in from_host:
                subprocess.run(["cp", "-aL", "--parents", path[1:], tree], cwd="/", check=True)
        elif word == "RUN":
            inside(tree, ["sh", "-c", rest], environment, folder, user)
        elif word == "COPY":
            *sources, destination = rest.split()
            (tree / destination[1:]).mkdir(parents=True, exist_ok=True)
            for source in (ROOT / name for name in sources):
                if source.is_dir():
                    ignore = shutil.ignore_patterns("__pycache__")
                    shutil.copytree(
                        source, tree / destination[1:], True, ignore, dirs_exist_ok=True
                    )
                else:
                    shutil.copy(source, tree / destination[1:])
        elif word == "ENV":
            environment |= dict(pair.split("=", 1) for pair in rest.split())
        elif word == "WORKDIR":
            folder = rest
            (tree / rest[1:]).mkdir(exist_ok=True)
        elif word == "USER":
            user = rest
        else:
            assert word == "ENTRYPOINT", f"{word} is not replayed"
            entry = json.loads(rest)
    accounts = [line.split(":") for line in (tree / "etc/passwd").read_text().splitlines()]
    for uid in (next(int(a[2]) for a in accounts if a[0] == user), 4321):
        shutil.rmtree(tree / "tmp")  # each container starts with its own
        (tree / "tmp").mkdir()
        (tree / "tmp").chmod(0o1777)
        with tempfile.TemporaryDirectory() as volume:
            os.chown(volume, uid, uid)
            command = [*entry, "run", "/opt/cupymag-fx/examples/quickstart.yaml"]
            inside(tree, command, environment, folder, uid, volume)
            results = Path(volume) / "results/quickstart"
            assert (results / "domains.png").stat().st_uid == uid != 0
            summary = json.loads((results / "summary.json").read_text())
            print(f"--- user {uid}: coercivity {summary['coercivity']}", flush=True)
            for name in () if uid == 4321 else ("resonance", "ndfeb"):
                for arguments in (["example", name], ["run", f"{name}.yaml"]):
                    inside(tree, [*entry, *arguments], environment, folder, uid, volume)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tree", type=Path, help="a folder that does not exist yet")
    parser.add_argument("--target", default="cpu")
    parser.add_argument(
        "--from-host", action="append", default=[], help="such as a proxy's certificate"
    )
    arguments = parser.parse_args()
    arguments.tree.mkdir()
    replay(arguments.tree.resolve(), arguments.target, arguments.from_host)
