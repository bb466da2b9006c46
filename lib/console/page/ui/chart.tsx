import { useEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { onThemeChange } from '../theme.tsx';
import { Time } from './values.tsx';

interface ChartProps {
  title: string;
  /** What the heading shows while the pointer is elsewhere. */
  latest: number | undefined;
  measuredAt: string | undefined;
  /** In seconds since 1970. */
  times: number[];
  values: (number | null)[];
  format: (value: number) => string;
  /** The distances between the lines of the grid that it may choose from, in ascending order. */
  steps: readonly number[];
}

const HEIGHT = 132;
const HOUR = new Intl.DateTimeFormat('en-GB', { hour: '2-digit', minute: '2-digit' });
const DAY = new Intl.DateTimeFormat('en-GB', { day: 'numeric', month: 'short' });

export function Chart({ title, latest, measuredAt, times, values, format, steps }: ChartProps) {
  const box = useRef<HTMLDivElement>(null);
  const [hovered, setHovered] = useState<number | null>();
  const known = values.filter((value) => value !== null);

  useEffect(() => {
    const element = box.current!;
    // The style sheet gives the element the chart's colours.
    const colour = (property: string) => () => getComputedStyle(element).getPropertyValue(property);
    const axis = {
      stroke: colour('caret-color'),
      font: `11px ${getComputedStyle(element).fontFamily}`,
      ticks: { show: false },
    };
    const most = Math.max(0, ...known);
    const step = steps.find((one) => most <= 3 * one) ?? most / 3;
    const plot = new uPlot(
      {
        width: element.clientWidth,
        height: HEIGHT,
        padding: [8, 20, 0, 0],
        legend: { show: false },
        cursor: { x: false, y: false, drag: { x: false }, sync: { key: 'usage' } },
        scales: { y: { range: [0, Math.max(1, Math.ceil(most / step)) * step] } },
        axes: [
          {
            ...axis,
            size: 24,
            space: 70,
            grid: { show: false },
            values: (_, at, _axis, _space, seconds) =>
              at.map((time) => (seconds < 86_400 ? HOUR : DAY).format(time * 1000)),
          },
          {
            ...axis,
            size: 54,
            space: 1,
            incrs: [step],
            grid: { stroke: colour('border-top-color'), width: 1 },
            values: (_, at) => at.map(format),
          },
        ],
        series: [
          {},
          {
            stroke: colour('color'),
            fill: colour('outline-color'),
            width: 1.5,
            // A point with no neighbour would have no line to show it.
            points: {
              show: false,
              size: 5,
              fill: colour('color'),
              filter: () =>
                values.flatMap((value, at) =>
                  value !== null && (values[at - 1] ?? values[at + 1] ?? null) === null ? at : [],
                ),
            },
          },
        ],
        hooks: { setCursor: [({ cursor }) => setHovered(cursor.idx)] },
      },
      [times, values],
      element,
    );
    const resizing = new ResizeObserver(() => plot.setSize({ width: element.clientWidth, height: HEIGHT }));
    resizing.observe(element);
    const stopFollowingTheme = onThemeChange(() => plot.redraw(false));
    return () => {
      resizing.disconnect();
      stopFollowingTheme();
      plot.destroy();
    };
  }, [times, values, format, steps]);

  const time = hovered === null || hovered === undefined ? undefined : times[hovered];
  const shown = time === undefined ? latest : values[hovered!];
  const range =
    known.length > 0 ? `from ${format(Math.min(...known))} to ${format(Math.max(...known))}` : 'no figures';
  return (
    <div class="card chart">
      <div class="stat">
        <span class="muted">{title}</span>
        <strong>{shown === null || shown === undefined ? '–' : format(shown)}</strong>
      </div>
      <small class="muted">
        {time === undefined ? (
          measuredAt ? (
            <Time at={measuredAt} />
          ) : (
            'not measured lately'
          )
        ) : (
          `${DAY.format(time * 1000)}, ${HOUR.format(time * 1000)}`
        )}
      </small>
      <div ref={box} class="plot" role="img" aria-label={`${title} by the hour: ${range}`} />
    </div>
  );
}
