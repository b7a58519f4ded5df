import os

# Ray reads these as it is imported.
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
# With statistics off it still reports that they are, unless this is no URL.
os.environ["RAY_USAGE_STATS_REPORT_URL"] = "nowhere"
# This keeps its nodes, and so the replicas, on 127.0.0.1.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
