"""Run a recipe on workers that Slurm starts: python run.py JOBS RECIPE [options of `tilespeckle run`].

Scheduler and workers talk TLS, with a key made for this run. jobqueue.yaml says what one job is.
"""

import argparse
import signal
import sys
from pathlib import Path

import dask
import yaml
from dask_jobqueue import SLURMCluster

from tilespeckle import cli


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", type=int, help="how many Slurm jobs to ask for")
    parser.add_argument("recipe", type=Path)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="passed on to `tilespeckle run`")
    arguments = parser.parse_args()
    if arguments.jobs < 1 or not arguments.recipe.is_file():
        parser.error(f"expected 1 job or more and a recipe file, not {arguments.jobs} and {arguments.recipe}")

    dask.config.update_defaults(yaml.safe_load(Path(__file__).with_name("jobqueue.yaml").read_text()))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a stop cancels the jobs too
    with SLURMCluster(security=True) as cluster:
        cluster.scale(jobs=arguments.jobs)
        keys = cluster.security.get_tls_config_for_role("client")
        tls = {"ca-file": keys["ca_file"], "client": {"cert": keys["cert"], "key": keys["key"]}}
        dask.config.update(dask.config.config, {"distributed": {"comm": {"tls": tls}}})
        address = cluster.scheduler_address
        sys.exit(cli.run(["run", str(arguments.recipe), "--scheduler", address, *arguments.options]))


if __name__ == "__main__":
    main()
