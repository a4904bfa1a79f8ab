from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
FRAMEWORK_EXAMPLES = EXAMPLES / "frameworks"
