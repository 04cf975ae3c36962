"""`convert`, `doctor` and `switch`."""

from pathlib import Path
from typing import Annotated

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Only, Without
from p4steer.inputs.settings import Inputs
from p4steer_base.errors import InputError

_IPV4_PREFIX, _IPV6_PREFIX = 24, 64


def convert(
    inputs: Annotated[Inputs, Without("algorithm")],
    options: Annotated[Options, Only("seed")],
    out: Annotated[Path, typer.Option(help="A folder for topology.json and flows.csv.")],
    kathara: Annotated[
        bool, typer.Option("--kathara", help="Write a Kathará lab around them.")
    ] = False,
    traffic: Annotated[
        Path | None,
        typer.Option(help="A pcap or pcapng file. Its --demands heaviest prefix pairs are flows."),
    ] = None,
    ipv4_prefix: Annotated[
        int, typer.Option(min=0, max=32, help="The length of the IPv4 prefixes of --traffic.")
    ] = _IPV4_PREFIX,
    ipv6_prefix: Annotated[
        int, typer.Option(min=0, max=128, help="The length of the IPv6 prefixes of --traffic.")
    ] = _IPV6_PREFIX,
    chain: Annotated[
        str | None, typer.Option(help="A chain such as 'A>B' for every flow of --traffic.")
    ] = None,
) -> None:
    """Write a network and its flows in our formats, completed, for editing."""
    from p4steer.inputs.scenario import load_scenario
    from p4steer.results.folder import input_files

    if traffic:
        from p4steer.inputs.captured_flows import coverage, scenario_of_capture
        from traffic.captures.prefix_pairs import PrefixLengths

        if inputs.flows or inputs.rate_unit or inputs.slots is not None:
            raise InputError(
                "--traffic gives the flows, in one slot; leave out --flows, --slots and --rate-unit"
            )
        if inputs.no_chains:
            raise InputError("--traffic draws no chains; leave out --no-chains")
        lengths = PrefixLengths(ipv4_prefix, ipv6_prefix)
        scenario, survey = scenario_of_capture(
            inputs.topology,
            traffic,
            inputs.demands,
            lengths,
            chain,
            options.seed,
            inputs.capacity_unit,
        )
        print(coverage(survey))
    elif chain is not None or (ipv4_prefix, ipv6_prefix) != (_IPV4_PREFIX, _IPV6_PREFIX):
        raise InputError("--chain, --ipv4-prefix and --ipv6-prefix need --traffic")
    else:
        scenario = load_scenario(**vars(inputs), options=options)
        scenario.check_seed()
    files = input_files(scenario)
    if kathara:
        from p4steer.experiment.preflight import wiring_of
        from p4steer.results.kathara import lab_files

        files = lab_files(scenario, wiring_of(scenario))
    if taken := [out / name for name in files if (out / name).exists()]:
        raise InputError(
            *(f"{path}: exists, and may hold your edits; choose another --out" for path in taken)
        )
    try:
        for name, text in files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_text(text, encoding="utf-8")
        print(f"Wrote {'a Kathará lab' if kathara else ' and '.join(files)} in {out}")
    except OSError as error:
        raise InputError(f"{out}: cannot write there: {error.strerror}") from None


def doctor() -> None:
    """Say what is installed, which backends can run, and how to get the rest."""
    from p4steer.cli.doctor import findings
    from p4steer.views.terminal import print_rows

    print_rows(
        [
            {"part": part, "state": "ok" if is_ok else "missing", "detail": detail}
            for part, is_ok, detail in findings()
        ]
    )


def switch(context: typer.Context) -> None:
    """Start one embedded switch, with simple_switch_grpc's flags."""
    from data_plane.switch.standalone import parse_arguments, serve_switch
    from p4steer.views.exits import interruptible

    interruptible(serve_switch(parse_arguments(context.args)))
