"""What import-linter's layers leave open: circles within a layer, and the number of loose modules.

Imports inside functions and under ``TYPE_CHECKING`` count.
"""

import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp

PACKAGE = Path(__file__).resolve().parents[1] / "redpsm3d"
MOST_LOOSE_MODULES = 6


def main() -> None:
    graph = grimp.build_graph("redpsm3d", "redpsm3d_kernels", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        sys.exit(f"These modules import each other in a circle: {' -> '.join(reversed(error.args[1]))}")
    loose = sorted(path.name for path in PACKAGE.glob("[!_]*.py"))
    if len(loose) > MOST_LOOSE_MODULES:
        sys.exit(f"At most {MOST_LOOSE_MODULES} modules may lie outside a layer's folder: {', '.join(loose)}")
    print(f"No circle among {len(imports)} modules, and {len(loose)} loose ones.")


if __name__ == "__main__":
    main()
