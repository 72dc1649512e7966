// One trace: rate as bars, calcium as a line, thresholds, and the events of triggers.

import { INK, blank, roundUp } from "./dom.js";

const MARGIN = 3;
const HEADROOM = 9;
const NOISE_FLOOR = 6; // the least height, in noise units, so that a silent ROI looks silent
export const DIVISIONS = 5;

function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low, high];
}

/** Returns the limits of the rate's scale, or null if there is nothing to draw yet. */
export function plot(canvas, { rate, calcium, noise, thresholds, marks, sameUnit }) {
  const { pen, width, height } = blank(canvas);
  pen.fillStyle = INK.line;
  for (let line = 0; line <= DIVISIONS; line++) {
    pen.fillRect(Math.round((line * (width - 1)) / DIVISIONS), 0, 1, height);
  }
  const [least, most] = extent(rate);
  if (least > most) return null;

  const high = roundUp(Math.max(most, -least / 4, NOISE_FLOOR * noise, ...thresholds)) || 1;
  const low = least < -0.01 * high ? -roundUp(-least) : 0;
  const pitch = width / rate.length;
  const x = (column) => (column + 0.5) * pitch;
  const between = (from, to) => (value) =>
    height - MARGIN - ((value - from) / (to - from)) * (height - MARGIN - HEADROOM);
  const y = between(low, high);

  const [floor, ceiling] = extent(calcium);
  const top = Math.max(roundUp(ceiling), sameUnit ? high : 0) || 1;
  drawLine(pen, calcium, x, between(Math.min(floor, (top * low) / high), top), y(0));

  const thickness = Math.min(Math.max(0.8 * pitch, 1.5), 6);
  pen.fillStyle = INK.rate;
  rate.forEach((value, column) => {
    const length = y(0) - y(value);
    if (Math.abs(length) > 0.2) pen.fillRect(x(column) - thickness / 2, y(value), thickness, length);
  });

  Object.assign(pen, { strokeStyle: INK.trigger, fillStyle: INK.trigger, lineWidth: 1 });
  pen.setLineDash([5, 4]);
  for (const level of thresholds) pen.stroke(new Path2D(`M0 ${Math.round(y(level)) + 0.5}h${width}`));
  pen.fill(new Path2D(marks.map((column) => `M${x(column) - 4.5} 1h9l-4.5 7z`).join("")));
  return [low, high];
}

/** Frames that were skipped or lost leave a gap. */
function drawLine(pen, values, x, y, ground) {
  const [line, area] = [new Path2D(), new Path2D()];
  values.forEach((value, column) => {
    if (Number.isNaN(value)) return;
    if (Number.isNaN(values[column - 1] ?? NaN)) {
      line.moveTo(x(column), y(value));
      area.moveTo(x(column), ground);
    }
    line.lineTo(x(column), y(value));
    area.lineTo(x(column), y(value));
    if (Number.isNaN(values[column + 1] ?? NaN)) area.lineTo(x(column), ground);
  });
  Object.assign(pen, { strokeStyle: INK.calcium, fillStyle: INK.calcium, globalAlpha: 0.08 });
  pen.fill(area);
  pen.globalAlpha = 0.8;
  pen.stroke(line);
  pen.globalAlpha = 1;
}
