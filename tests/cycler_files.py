"""A made-up cell, and its measurements as the files of several makers."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-14 22:30:00")
STATES = {1: "Charge", 0: "Rest", -1: "Discharge"}


def cycling(capacities_ah=(2.0, 1.9), period_s=60.0, ohm=0.04):
    """Rest, charge at 1 A, rest, discharge at 2 A. Like a cycler, it logs as each interval ends."""
    pieces, elapsed_s = [], 0.0
    for cycle, capacity_ah in enumerate(capacities_ah, 1):
        for step, (current_a, start_soc) in enumerate([(0, 0), (1, 0), (0, 1), (-2, 1)], 1):
            length_s = round(3600 * capacity_ah / abs(current_a)) if current_a else 5 * period_s
            step_s = np.append(np.arange(period_s, length_s, period_s), length_s)
            soc = start_soc + current_a * step_s / 3600 / capacity_ah
            open_circuit_v = 3.4 + 0.45 * soc + 0.3 * soc**3 - 0.4 * np.exp(-12 * soc)
            columns = {
                "test_time_second": elapsed_s + step_s,
                "voltage_volt": (open_circuit_v + ohm * current_a).round(4),
                "current_ampere": float(current_a),
                "cycle_count": cycle,
                "step_index": step,
                "step_time_second": step_s,
                "soc": 100 * soc,
            }
            pieces.append(pd.DataFrame(columns))
            elapsed_s += length_s
    return pd.concat(pieces, ignore_index=True)


def plain(truth, **extra):
    """The three needed columns under everyday names. A keyword of None removes a column."""
    columns = {
        "Time (s)": truth.test_time_second,
        "Voltage (V)": truth.voltage_volt,
        "Current (A)": truth.current_ampere,
    }
    return pd.DataFrame({k: v for k, v in (columns | extra).items() if v is not None})


def dates(truth, pattern="%Y-%m-%d %H:%M:%S", start=START):
    return (start + pd.to_timedelta(truth.test_time_second, unit="s")).dt.strftime(pattern)


def clock(seconds, pattern="{H}:{m:02}:{s:06.3f}"):
    return [
        pattern.format(
            d=int(t // 86400),
            h=int(t // 3600 % 24),
            H=int(t // 3600),
            m=int(t // 60 % 60),
            s=t % 60,
        )
        for t in seconds
    ]


def states(truth, words=STATES):
    return np.sign(truth.current_ampere).map(words)


def _text(columns, preamble="", **options):
    return preamble + pd.DataFrame(columns).to_csv(index=False, lineterminator="\r\n", **options)


def _neware_layers(truth):
    lines = [
        "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh)",
        ",Step ID,Step Type,Step Time(h:min:s.ms),Start Vol(V)",
        ",,Record ID,Time(h:min:s.ms),Voltage(V),Current(mA),Realtime",
    ]
    rows = truth.assign(clock=clock(truth.step_time_second), date=dates(truth), state=states(truth))
    for cycle, of_cycle in rows.groupby("cycle_count"):
        lines.append(f"{cycle},2000.0,1990.0")
        for step, own in of_cycle.groupby("step_index"):
            lines.append(f",{step},{own.state.iloc[0]},{own.clock.iloc[-1]},3.5")
            lines += [
                f",,{r.Index + 1},{r.clock},{r.voltage_volt},{1000 * r.current_ampere},{r.date}"
                for r in own.itertuples()
            ]
    return "\n".join(lines) + "\n"


def exports(truth):
    """By the reader's name and a variant, the bytes of a file."""
    t, v, i = truth.test_time_second, truth.voltage_volt, truth.current_ampere
    cycle, step, step_s, number = (
        truth.cycle_count,
        truth.step_index,
        truth.step_time_second,
        truth.index + 1,
    )
    letters, us_dates = (
        states(truth, {1: "C", 0: "R", -1: "D"}),
        dates(truth, "%m/%d/%Y %I:%M:%S %p"),
    )
    # fmt: off
    texts = {
        "arbin, without units": _text({
            "Data_Point": number, "Test_Time": t, "DateTime": 1.7e9 + t, "Step_Time": step_s,
            "Step_Index": step, "Cycle_Index": cycle, "Current": i, "Voltage": v,
        }),
        "maccor, unsigned": _text({
            "Rec#": number, "Cyc#": cycle, "Step": step,
            "TestTime": clock(t, "  {d}d {h:02}:{m:02}:{s:05.2f}"),
            "mAmps": 1000 * i.abs(), "Volts": v, "State": letters, "DPt Time": us_dates,
        }, "Today's Date\t03/20/2024\r\n\r\n", sep="\t"),
        "maccor, in minutes": _text({
            "Rec": number, "Cycle C": cycle, "Step": step, "TestTime": t / 60,
            "Current [A]": i.abs(), "Voltage [V]": v, "Md": letters, "DPT Time": us_dates,
        }, "Tester\tMaccor #1\r\n", sep="\t", decimal=","),
        "neware, flat": _text({
            "DataPoint": number, "Cycle Index": cycle, "Step Index": step,
            "Step Type": states(truth, {1: "CCCV Chg", 0: "Rest", -1: "CC DChg"}),
            "Time": clock(step_s), "Total Time": clock(t), "Current(µA)": 1e6 * i,
            "Voltage(mV)": 1000 * v,
        }),
        "neware, in layers": _neware_layers(truth),
        "neware, Chinese": _text({
            "循环号": cycle, "工步号": step,
            "工步类型": states(truth, {1: "恒流充电", 0: "搁置", -1: "恒流放电"}),
            "总时间": clock(t), "电流(A)": i.abs(), "电压(V)": v,
        }),
        "biologic": _text({
            "Ns": step, "time/s": t, "control/V/mA": 1000 * i, "Ewe/V": v, "<I>/mA": 1000 * i,
            "cycle number": 1.0 * cycle,
        }, "EC-Lab ASCII FILE\r\nNb header lines : 5\r\nIs    0,000    1,500\r\n\r\n",
            sep="\t", decimal=",", float_format="%.9E"),
        "basytec": _text({
            "~Time[h]": t / 3600, "Line": step, "Command": states(truth), "U[V]": v, "I[A]": i,
            "Cyc-Count": cycle, "State": 1,
        }, "~Resultfile from Basytec Battery Test System\r\n~\r\n", sep="\t"),
        "novonix": _text({
            "Date and Time": dates(truth), "Cycle Number": cycle, "Step Type": 7,
            "Run Time (h)": t / 3600, "Current (A)": i, "Potential (V)": v,
        }, "[Summary]\r\nNovonix HPC data file\r\n[End Summary]\r\n[Data]\r\n"),
        "digatron, in ms that say s": _text({
            "Step": step, "Status": states(truth, {1: "CHA", 0: "PAU", -1: "DCH"}),
            "Timestamp": dates(truth, "%Y-%m-%d %H:%M:%S+01:00"), "Program Duration#s": 1000 * t,
            "Voltage#V": v, "Current#A": i,
        }),
        "landt, CSV": _text({
            "channel_index": number, "cycle_index": cycle, "step_index": step,
            "date_time_iso_string": dates(truth, "%m/%d/%Y %H:%M:%S"), "test_time_s": t,
            "step_time_s": step_s, "current_A": i, "voltage_V": v, "step_name": states(truth),
        }, "cell model:,\r\ntest: made up,\r\n"),
        "landt, text": _text({
            "Rec#": number, "Cyc#": cycle, "Step": step, "Test(Sec)": t, "Step(Sec)": step_s,
            "Amps": i.abs(), "Volts": v, "State": letters, "DPt-Time": dates(truth),
        }, sep="\t"),
        "landt, records": _text({
            "Record": number, "Cycle-Index": cycle,
            "TestTime": clock(t, "{d}-{h:02}:{m:02}:{s:02.0f}"),
            "Voltage/V": v, "Current/mA": 1000 * i,
        }),
        "bdf": _text({
            "Test Time / s": t, "Voltage / V": v, "Current / A": i, "Cycle Count / 1": cycle,
        }),
    }
    # fmt: on
    return {k: text.encode("gbk" if "Chinese" in k else "cp1252") for k, text in texts.items()}


def write_cells(folder, count=5, cycles=12, period_s=60.0, scale=1.0):
    """Cells that fade from `scale` × 2 Ah, a CSV each. Returns their capacities by name."""
    folder.mkdir(parents=True, exist_ok=True)
    capacities = {}
    for number in range(1, count + 1):
        own = np.linspace(2.0 - 0.01 * number, 1.7 - 0.02 * number, cycles)
        truth = cycling(own, period_s)
        table = plain(truth, **{"Current (A)": scale * truth.current_ampere})
        table.to_csv(folder / f"cell{number}.csv", index=False)
        capacities[f"cell{number}"] = scale * own
    return capacities
