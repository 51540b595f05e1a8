import ast

from helpers import ROOT

LAYERS = [
    ["aoi_gym.errors"],
    ["aoi_gym.storage", "aoi_gym.text"],
    ["aoi_gym.scenario", "aoi_gym.drawing", "aoi_gym.cache"],
    ["aoi_gym.engine", "aoi_gym.logs"],
    ["aoi_gym.envs", "aoi_gym.oracle"],
    ["aoi_gym.scoring"],
    ["aoi_gym"],
    ["baselines.policies", "baselines.systems", "baselines.versions", "baselines.runner"],
    ["baselines.learning"],
    ["baselines.catalog"],
    ["baselines.loading", "baselines"],
    ["baselines.experiments"],
    ["baselines.cli"],
]
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts}


def part_of(name):
    first, *rest = name.split(".")
    return next((part for part in (".".join([first, *rest[:1]]), first) if part in HEIGHT), None)


def test_imports_run_one_way():
    for path in [*ROOT.glob("aoi_gym/**/*.py"), *ROOT.glob("baselines/**/*.py")]:
        own = part_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for other in {part_of(prefix + alias.name) for alias in node.names} - {None, own}:
                    assert HEIGHT[other] < HEIGHT[own], f"{path} imports {other}"
