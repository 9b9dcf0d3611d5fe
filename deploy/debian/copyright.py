"""Print the package's copyright file. Run it with the Python of the private folder."""

from importlib.metadata import Distribution, distributions

HEAD = """\
abegate is licensed under Apache-2.0; see /usr/share/common-licenses/Apache-2.0.

/usr/lib/abegate also holds the Python packages below, each under its own licence.
"""
WORDS = ("licen", "copying", "notice")


def licence_name(package: Distribution) -> str:
    fields = package.metadata
    classifiers = [one for one in fields.get_all("Classifier", []) if one.startswith("License ::")]
    names = ", ".join(one.rpartition(" :: ")[2] for one in classifiers)
    return fields.get("License-Expression") or names or fields.get("License", "")


def licence_texts(package: Distribution) -> list[str]:
    return [
        file.read_text()
        for file in package.files or ()
        if file.parts[0].endswith(".dist-info") and any(w in str(file).lower() for w in WORDS)
    ]


print(HEAD)
for package in sorted(distributions(), key=lambda package: package.name.lower()):
    if package.name != "abegate":
        name, texts = licence_name(package), licence_texts(package)
        if not (name or texts):
            raise SystemExit(f"{package.name} names no licence; do not ship it")
        print("=" * 79, f"{package.name} {package.version}: {name}", "", *texts, sep="\n")
