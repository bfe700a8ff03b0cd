"""Record a released commit, so that the tests in this folder hold every later one to it.

    python -m tests.released.record COMMIT

runs that commit's code on the specifications in `inputs`, and writes a folder named after the commit:

    interface.json   signatures, members, commands, specification keys and the key paths of JSON
    inputs.zip       the specifications, with their models and simulated data
    NAME.zip         a run folder of NAME.toml; those named rugged_STAGE are of rugged.toml
    runs.json        what the commit read from each run folder
    bounds.zip       a folder of `parddc sensitivity --out`, without its figures
    bounds.json      the command that wrote it, its ends, and the key paths of its JSON

A record is never changed or made anew. For a release with new keys, first use them in `inputs/keys_*.toml`.
"""

import argparse
import io
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import parddc
from tests.released import interface, readings
from tests.released.records import HERE, STORED_RUNS, command, read_json, run_command, sensitivity_command

ROOT = HERE.parents[1]
OLDEST = "run_of_format_1"
SUMMARY = ["render", "to_dict"]
MEMBERS_IN_PROSE = {  # the page describes these outside its tables of members
    "StateSpace": ["__len__", "__getitem__", "__iter__"],
    "Mixture": ["weights", "locations", "scales"],
    "IdentifiedSet": ["intervals", "polygon", "axes"],
    "Finding": ["check", "status", "message", "remedy"],
    "LogitSummary": SUMMARY,
    "CounterfactualSummary": SUMMARY,
    "LogitMixture": ["weights", "locations", "scales"],
    **{name: ["__call__"] for name in ("ChoiceProbability", "ChoiceShare", "ExpectedCount")},
    **{name: ["__call__"] for name in ("Welfare", "Ratio")},
}
FINISHED = [
    *("tempered", "finite_horizon", "sampled_transitions", "estimated_transitions"),
    *("continuous", "nonlinear", "hidden_types", "possible_states"),  # these four need format 2
]
# A sweep inside each stage of a rugged warm-up of 400 sweeps, as `parddc/sampler/survey` lays them out. Its
# first quarter is like any other warm-up's.
RUGGED_STOPS = {"restarts": 150, "search": 223, "first_tour": 271, "second_tour": 330, "annealed": 370}
BOUNDS = {
    "specification": "estimated_transitions.toml",
    "flags": ["--distance", "0", "--distance", "0.05", "--starts", "1"],
    "quantities": ["taxed.active.change", "taxed.reopening.change"],  # a declared outcome, and one in Python
}


def write_inputs(folder):
    shutil.copytree(HERE / "inputs", folder, ignore=shutil.ignore_patterns("__pycache__"))
    code, bus = runpy.run_path(str(folder / "model.py")), parddc.rust(states=8, discount=0.9)
    write_inputs_of_format_2(folder, code)
    write_rugged_counts(folder, code["markets"]())
    panels = {
        "bus": parddc.simulate(bus, [2.5, -0.4], units=15, periods=20, seed=1),
        "shop": parddc.simulate(code["shop"](), [0.8, 1.4, 1.0], units=30, periods=10, seed=1),
        "career": parddc.simulate(code["career"](), [0.7, 1.2, 1.8], units=75, start=[0, 1, 2], seed=1),
    }
    for name, panel in panels.items():
        panel.to_csv(folder / f"{name}.csv", index=False)

    np.savez(folder / "bus.npz", P=np.stack([m.toarray() for m in bus.transitions], -1), Z=bus.features)
    np.savez(folder / "changed.npz", features=1.5 * code["shop"]().features)

    counts = panels["career"].value_counts(["period", "skill", "choice"]).reset_index(name="n")
    counts["year"] = 2000 + 2 * counts.pop("period")
    with pd.ExcelWriter(folder / "career.xlsx") as book:
        counts[::2].to_excel(book, sheet_name="earlier", index=False)
        counts.to_excel(book, sheet_name="later", index=False)

    panel = panels["bus"]
    untidy = pd.DataFrame(
        {
            "depot": panel["id"] // 5,
            "bus": panel["id"] % 5,
            "month": [f"01/{period % 12 + 1:02}/{2000 + period // 12}" for period in panel["period"]],
            "bin": (panel["state"] + 1).mask(panel.index == 7, -99),
            "action": panel["choice"].map({0: "нет", 1: "да"}),
            "share": 1.5 + panel["id"] % 2,
        }
    )
    untidy = pd.concat([untidy, untidy[:1]])
    untidy.to_csv(folder / "untidy.csv", sep=";", decimal=",", encoding="cp1251", index=False)

    long = panel[["id", "period", "state", "choice"]].merge(pd.Series([0, 1], name="option"), how="cross")
    long["chosen"] = (long.pop("choice") == long["option"]).astype(int)
    long.to_csv(folder / "long.csv", header=False, index=False)


def write_inputs_of_format_2(folder, code):
    """Write the panels of the models with a `Parameter`, hidden types, a `Grid` and impossible states."""
    curved = {"keep": 2.0, "price": 1.0, "upkeep": 0.08, "power": 1.0}
    panel = parddc.simulate(code["curved"](), curved, units=100, periods=15, seed=1)
    panel.to_csv(folder / "curved.csv", index=False)

    panel = parddc.simulate(
        code["trucks"](), [1.0, 0.6, 2.5], units=60, periods=12, start=[0, 1, 5, 6], seed=1
    )
    panel[["id", "period", "wear", "choice"]].to_csv(folder / "trucks.csv", index=False)

    panel = parddc.simulate(code["odometer"](), [2.0, 0.6], units=15, periods=12, seed=1)
    panel[["id", "period", "mileage", "choice"]].round(1).to_csv(folder / "odometer.csv", index=False)

    training = {"train_effort": 0.8, "work_effort": 0.5, "income": 0.7}
    panel = parddc.simulate(code["training"](), training, units=100, seed=1)
    panel.to_csv(folder / "training.csv", index=False)


def write_rugged_counts(folder, model):
    """Write many choices made under four narrow components, which give the posterior many modes."""
    shocks = parddc.Mixture([0.2, 0.3, 0.25, 0.25], [[-1.6], [-0.5], [0.6], [1.5]], [0.03, 0.05, 0.03, 0.04])
    chances = 0.001 + 0.998 * parddc.solve(model, [1.0, 0.4], shocks).ccp
    counts = np.random.default_rng(0).multinomial(3000, chances)
    rows = [(state, choice, count) for (state, choice), count in np.ndenumerate(counts)]
    pd.DataFrame(rows, columns=["state", "choice", "count"]).to_csv(folder / "markets.csv", index=False)


def advance(name, sweeps):
    """A run that is out of time does one sweep and stops, so this stops at the same place every time."""
    for _ in range(sweeps):
        run_command(f"{name}.toml", name, "--resume", "--time-limit", 0.001, statuses=(75,))


def write_runs():
    """Make the runs in the current folder, and return their names."""
    for name in FINISHED:
        run_command(f"{name}.toml", name)
        command("summary", name)  # as `parddc run` does unless told not to; it leaves results in the folder
    advance("stopped_in_warmup", 60)
    advance("stopped_after_warmup", 151)  # between two thinned draws

    advance("killed", 115)  # between the storing of draws and that of their checkpoint
    checkpoint = Path("killed/checkpoint.h5").read_bytes()
    advance("killed", 10)
    Path("killed/checkpoint.h5").write_bytes(checkpoint)

    for seed in (1, 2):
        run_command("merged.toml", f"part_{seed}", "--seed", seed)
    command("merge", "part_1", "part_2", "--out", "merged")
    return [*FINISHED, "stopped_in_warmup", "stopped_after_warmup", "killed", "merged"]


def write_rugged_runs():
    """Make a rugged run in the current folder, with a copy from each stage, and return all their names."""
    done = 0
    for stage, sweep in RUGGED_STOPS.items():
        advance("rugged", sweep - done)
        shutil.copytree("rugged", f"rugged_{stage}")
        done = sweep
    run_command("rugged.toml", "rugged", "--resume")
    survey = read_json(Path("rugged/extras/survey.json"))
    if not survey["rugged"]:
        sys.exit("The warm-up of rugged.toml did not take the rugged path. Give it another seed.")
    return [*(f"rugged_{stage}" for stage in RUGGED_STOPS), "rugged"]


def write_bounds():
    """Make the folder `bounds` in the current one, and return the command's arguments with its ends."""
    words = [*BOUNDS["flags"], *(word for name in BOUNDS["quantities"] for word in ("--quantity", name))]
    printed = json.loads(sensitivity_command(BOUNDS["specification"], "bounds", *words).stdout)
    for figure in [*Path("bounds").glob("*.png"), *Path("bounds").glob("*.pdf")]:
        figure.unlink()  # they are large, and every call draws them anew
    return BOUNDS | {"ends": readings.ends(printed), "json": interface.key_paths(printed)}


def write_zip(folder, archive):
    with zipfile.ZipFile(archive, "w") as file:
        for path in sorted(folder.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                content = path.read_bytes()
                if any(os.fsencode(place) in content for place in (folder.parent, ROOT)):
                    sys.exit(f"{path} holds a path of this machine.")
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                file.writestr(entry, content, zipfile.ZIP_DEFLATED, 9)


def describe_run(folder):
    run, manifest = parddc.open_run(folder), read_json(folder / "run.json")
    sizes = run.draws["posterior"].sizes
    found = {
        "finished": run.finished,
        "merged": manifest.get("merged", False),
        "settings": manifest["settings"],
        "chains": sizes["chain"],
        "draws": sizes["draw"],
        "arrays": readings.arrays(run),
        "tempering": readings.tempering(run),
        "model": readings.model_parts(run.model),
        "counts": readings.checksum(readings.stored_counts(folder)),
        "prior": readings.stored_prior(folder),
        "trusted": run.diagnose().trusted,
    }
    if sizes["draw"]:
        found["loglik"] = run.draws["sample_stats"]["loglik"].mean().item()
        found["means"] = readings.means(run.summary())
        found["counterfactual"] = readings.means(run.counterfactual(folder.parent / "question.toml"))
    return found


def documented_keys(page):
    keys = {}
    for title, names in interface.documented(page)["key"].items():
        table = {"Keys beside file": "model", "Shocks": "shocks"}.get(title, title.strip("[]"))
        keys.setdefault(table.removesuffix(".NAME"), []).extend(names)
    return keys


def describe_interface(folder, docs):
    objects, members = interface.objects(folder), interface.documented(docs / "python.md")["member"]
    for title, names in MEMBERS_IN_PROSE.items():
        members[title] = members.get(title, []) + names
    keys, specs = documented_keys(docs / "specification.md"), sorted(folder.glob("keys_*.toml"))
    used = interface.keys_used(specs)
    if unused := [
        f"{table}.{key}" for table in keys for key in keys[table] if key not in used.get(table, ())
    ]:
        sys.exit(f"Use these keys in a file inputs/keys_*.toml: {', '.join(unused)}.")
    return {
        "version": parddc.__version__,
        "names": {name: interface.describe(getattr(parddc, name)) for name in parddc.__all__},
        "members": {
            title: {name: interface.describe(getattr(objects[title], name)) for name in names}
            for title, names in members.items()
        },
        "commands": interface.commands(),
        "specification_keys": keys,
        "estimates": {spec.name: interface.estimates(spec) for spec in specs},
        "sampling": {
            name: interface.sampling_choices(folder / name, folder / f"{name}.run")
            for name in ("defaults.toml", "keys_of_sampling.toml")
        },
        "json": {
            line: interface.key_paths(interface.json_output(line, folder)) for line in interface.JSON_COMMANDS
        },
        "to_dict": {
            title: interface.key_paths(interface.plain(objects[title].to_dict()))
            for title, names in members.items()
            if "to_dict" in names
        },
        "new_run": interface.new_run_layout(folder, folder / "new"),
    }


def as_json(value, depth=0):
    """JSON with a line for each entry of an object, and lists on one line."""
    if not (isinstance(value, dict) and value):
        return json.dumps(value)
    lines = [f"{' ' * (depth + 1)}{json.dumps(key)}: {as_json(it, depth + 1)}" for key, it in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{' ' * depth}}}"


def write_record(scratch):
    """Write `scratch/record`, in a process that imports parddc from `scratch/source`."""
    if not Path(parddc.__file__).is_relative_to(scratch / "source"):
        sys.exit(f"parddc came from {parddc.__file__}, and not from the commit.")
    work, out, runs = scratch / "work", scratch / "record", {}
    out.mkdir()
    write_inputs(work)
    os.chdir(work)
    if all(run.name != OLDEST for run in STORED_RUNS):  # it came without its inputs
        command("example", "entry", "entry")
        spec = Path("entry/spec.toml")
        spec.write_text(spec.read_text(encoding="utf-8").replace("# sample =", "sample ="), encoding="utf-8")
        runs[OLDEST] = {"archive": f"../{OLDEST}.zip", "specification": spec.as_posix()}
    write_zip(work, out / "inputs.zip")
    if runs:
        shutil.unpack_archive(HERE / f"{OLDEST}.zip", OLDEST)
    specifications = {name: f"{name}.toml" for name in write_runs()}
    specifications |= dict.fromkeys(write_rugged_runs(), "rugged.toml")
    for name, specification in specifications.items():
        write_zip(work / name, out / f"{name}.zip")
        runs[name] = {"archive": f"{name}.zip", "specification": specification}
    runs = {name: files | describe_run(work / name) for name, files in runs.items()}
    bounds = write_bounds()
    write_zip(work / "bounds", out / "bounds.zip")
    described = describe_interface(work, scratch / "source/docs")
    for name, content in (("runs", runs), ("bounds", bounds), ("interface", described)):
        (out / f"{name}.json").write_text(as_json(content) + "\n", encoding="utf-8")


def git(*words):
    return subprocess.run(["git", *words], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit")
    given = parser.parse_args(arguments).commit
    commit = given if (HERE / given).exists() else git("rev-parse", f"{given}^{{commit}}").decode().strip()
    if (out := HERE / commit[:7]).exists():
        sys.exit(f"{out} exists, and a record is never made anew.")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary).resolve()
        with zipfile.ZipFile(io.BytesIO(git("archive", "--format=zip", commit, "parddc", "docs"))) as source:
            source.extractall(scratch / "source")
        code = "import pathlib, tests.released.record as r; r.write_record(pathlib.Path.cwd())"
        path = os.pathsep.join([str(scratch / "source"), str(ROOT)])
        subprocess.run(
            [sys.executable, "-c", code], cwd=scratch, env=os.environ | {"PYTHONPATH": path}, check=True
        )
        shutil.copytree(scratch / "record", out)
    print(f"Wrote {out}.")


if __name__ == "__main__":
    main()
