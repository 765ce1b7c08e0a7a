"""What `post --dry-run` costs for each form: `python -m tests.inputs.measure COUNT [FORM...]`."""

import os
import subprocess
import sys
import tarfile
import tempfile
import uuid
import zipfile
from hashlib import sha256
from pathlib import Path

from tests.inputs import exports


def write_csv(path, count):
    with path.open("w") as file:
        file.write(exports.DOMINION_HEADER)
        file.writelines(f"{n},2,{n // 200},{n % 200},,1,0,0,1\n" for n in range(count))


def write_json(path, count):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for start in range(0, count, 10_000):
            sessions = [exports.session(n // 200, n % 200) for n in range(start, start + 10_000)]
            archive.writestr(f"CvrExport_{start}.json", exports.dominion_json(sessions))


def write_xml(path, count):
    with path.open("w") as file:
        file.write("<CastVoteRecordReport>\n")
        file.writelines(f"{exports.nist_cvr(n)}\n" for n in range(count))
        file.write("</CastVoteRecordReport>")


def write_zip(path, count):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for n in range(count):
            guid = uuid.UUID(bytes=sha256(b"%d" % n).digest()[:16])
            archive.writestr(f"{guid}.xml", exports.hart_cvr(guid))


def write_tar(path, count):
    with path.open("wb") as file:
        for name, data in exports.belenios_entries(map(exports.belenios_ballot, range(count))):
            info = tarfile.TarInfo(name)
            info.size = len(data)
            file.write(info.tobuf() + data + bytes(-len(data) % tarfile.BLOCKSIZE))


def write_xlsx(path, count):
    marks = "".join(f'<c t="s"><v>{n}</v></c>' for n in range(1, 5))
    rows = "".join(f"<row><c><v>{n}</v></c>{marks}</row>" for n in range(count))
    header = f'<row><c t="s"><v>0</v></c>{marks}</row>'
    path.write_bytes(exports.bare_workbook(header + rows, ["Cast Vote Record", *"ABCD"]))


FORMS = {
    "csv": ("dominion", write_csv),
    "json": ("dominion", write_json),
    "xml": ("nist", write_xml),
    "xlsx": ("ess", write_xlsx),
    "zip": ("hart", write_zip),
    "tar": ("belenios", write_tar),
}
# A process starts with its parent's peak of memory, so each file is made in a process of its own.
_MAKE = "from tests.inputs.measure import *; FORMS[sys.argv[1]][1](Path(sys.argv[2]), %d)"


def main(count, *forms):
    for form in forms or FORMS:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "export")
            subprocess.run([sys.executable, "-c", _MAKE % int(count), form, path], check=True)
            command = [sys.executable, "-m", "bb_mq", "post", "--dry-run", "--from", FORMS[form][0]]
            with subprocess.Popen(
                [*command, path], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
            ) as process:
                messages = process.stderr.read()
                usage = os.wait4(process.pid, 0)[2]
            assert f"Checked {int(count):,} records" in messages, messages
            peak_mib = usage.ru_maxrss >> (20 if sys.platform == "darwin" else 10)
            seconds = usage.ru_utime + usage.ru_stime
            print(f"{form}: {seconds:.1f} s of CPU, {peak_mib} MiB at the peak", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
