// The lanes of traces: as many as fit, the picked pixel first, then ROIs that have triggers.

import { byId, clamp, count, fill, make, number, setText } from "./dom.js";
import { DIVISIONS, plot } from "./plot.js";

const LANE_HEIGHT = 58;
const MOST_LANES = 32;

export const matches = (name) => name.toLowerCase().includes(byId("find").value.trim().toLowerCase());

export class Traces {
  #first = 0;
  #room = 1;
  #wanted = null;

  constructor(actions) {
    this.actions = actions;
    byId("earlier").onclick = () => (this.#first -= this.#room);
    byId("later").onclick = () => (this.#first += this.#room);
    byId("find").oninput = () => (this.#first = 0);
    const scroll = (event) => (this.#first += Math.sign(event.deltaY));
    byId("lanes").addEventListener("wheel", scroll, { passive: true });
  }

  /** Bring a lane into view, as soon as there is one of this name. */
  reveal(name) {
    this.#wanted = name;
    if (!matches(name)) byId("find").value = "";
  }

  /** The names whose traces to ask for. */
  visible({ layout, pixel }) {
    const watched = new Set(layout?.triggers.flatMap((trigger) => trigger.rois));
    const all = layout ? [...layout.rois.map((roi) => roi.name), ...layout.channels] : [];
    const names = all.filter(matches).sort((a, b) => watched.has(b) - watched.has(a));
    const fitting = Math.floor(byId("lanes").clientHeight / LANE_HEIGHT) - (pixel ? 1 : 0);
    const room = (this.#room = clamp(fitting, 1, MOST_LANES));
    const place = names.indexOf(this.#wanted);
    if (place >= 0) [this.#first, this.#wanted] = [clamp(this.#first, place - room + 1, place), null];
    const first = (this.#first = clamp(this.#first, 0, Math.max(names.length - room, 0)));
    const shown = names.slice(first, first + room);

    const range = `${count(first + 1)}–${count(first + shown.length)} of ${count(names.length)}`;
    setText(byId("range"), shown.length ? range : "");
    byId("earlier").disabled = first === 0;
    byId("later").disabled = first + room >= names.length;
    const none = "There are no ROIs. Choose + Circle or + Box and drag on an image, or click a pixel.";
    setText(byId("no-traces"), all.length ? "No name matches." : none);
    byId("no-traces").hidden = Boolean(!layout || shown.length || pixel);
    return shown;
  }

  clear() {
    fill(byId("lanes"), []);
  }

  draw(picture, wish, view) {
    const { unit } = picture.status.params;
    const columns = picture.traces.shape[2];
    const layers = ({ values }, at) => ({
      rate: values.subarray(2 * at * columns, (2 * at + 1) * columns),
      calcium: values.subarray((2 * at + 1) * columns, (2 * at + 2) * columns),
    });
    const marks = new Map(picture.marks);
    const kind = view.layout?.channels.length ? "channel" : "roi";
    const lanes = wish.traces.map((name, at) => {
      const triggers = view.layout?.triggers.filter(({ rois }) => rois.includes(name)) ?? [];
      const noise = picture.noise[at] ?? 0;
      // A weighted sum's threshold is not a level of any one trace.
      const own = triggers.filter((trigger) => trigger.roi === name);
      return {
        ...{ name, kind, noise, ...layers(picture.traces, at) },
        thresholds: own.map((each) => each.threshold * (each.unit === "noise" ? noise : 1)),
        marks: triggers.flatMap((each) => marks.get(each.name) ?? []),
      };
    });
    if (picture.pixel && view.pixel) {
      const [x, y] = view.pixel;
      const name = picture.status.shape.length > 1 ? `pixel ${x}, ${y}` : `channel ${x}`;
      const plain = { kind: "pixel", noise: 0, thresholds: [], marks: [] };
      lanes.unshift({ name, ...plain, ...layers(picture.pixel, 0) });
    }

    const list = byId("lanes");
    fill(list, lanes.map(({ name, kind }) => ({ name, kind })), (lane) => this.#build(lane));
    lanes.forEach((lane, at) => {
      const row = list.children[at];
      const span = plot(row.querySelector("canvas"), { ...lane, sameUnit: unit !== "Hz" });
      row.classList.toggle("chosen", lane.kind === "roi" && lane.name === view.chosen);
      setText(row.querySelector(".span"), span?.map((end) => number(end)).join(" to ") ?? "no data yet");
    });
    setText(byId("rate-key"), `rate, ${unit}`);
    const ago = (line) => (columns * picture.column_s * (DIVISIONS - line)) / DIVISIONS;
    const ticks = Array.from({ length: DIVISIONS }, (_, line) => `${number(-ago(line), 2)} s`);
    fill(byId("axis"), [...ticks, "newest"], (text) => make("span", {}, text));
  }

  #build({ name, kind }) {
    const { choose, remove, unpick } = this.actions;
    const title = make("button", { className: "name", title: name }, name);
    const label = make("div", { className: "label" }, title, make("span", { className: "span" }));
    if (kind === "roi") title.onclick = () => choose(name);
    if (kind !== "channel") {
      const onclick = kind === "roi" ? () => remove(name) : unpick;
      const ariaLabel = `Remove ${name}`;
      label.append(make("button", { className: "remove", ariaLabel, title: ariaLabel, onclick }, "×"));
    }
    const canvas = make("canvas", { role: "img", ariaLabel: `The trace of ${name}` });
    return make("li", { className: kind }, label, canvas);
  }
}
