// The list of triggers. A threshold changes only at Set or Enter, never while it is being typed.

import { byId, count, fill, make, number, setText } from "./dom.js";
import { matches } from "./traces.js";

const MOST_LISTED = 40;
const MOST_ASKED = 128;
const LIT_MS = 300;

export class Triggers {
  #listed = [];

  constructor(setThreshold) {
    this.setThreshold = setThreshold;
  }

  /** The names whose events to ask for: those in the list, and those of the traces on screen. */
  visible({ layout }, traces) {
    const all = layout?.triggers ?? [];
    const found = all.filter(({ name, rois }) => matches(name) || rois.some(matches));
    this.#listed = found.slice(0, MOST_LISTED);
    const some = `Showing ${this.#listed.length} of ${count(all.length)}. Find others by name.`;
    const none = layout ? "None. Add them in the config file, or with streamdeconv set." : "";
    const note = !all.length ? none : this.#listed.length < all.length ? some : "";
    setText(byId("trigger-note"), note);
    const marked = all.filter(({ rois }) => rois.some((name) => traces.includes(name)));
    return [...new Set([...this.#listed, ...marked])].slice(0, MOST_ASKED).map(({ name }) => name);
  }

  clear() {
    this.#listed = [];
    fill(byId("triggers"), []);
  }

  draw(picture) {
    const [list, fired, now] = [byId("triggers"), new Map(picture.fired), performance.now()];
    fill(list, this.#listed.map(({ name }) => name), (name) => this.#build(name));
    this.#listed.forEach((trigger, at) => {
      const row = list.children[at];
      const [input, events] = [row.querySelector("input"), fired.get(trigger.name) ?? 0];
      if (row.threshold !== trigger.threshold) input.value = row.threshold = trigger.threshold;
      if (events > row.events) row.firedAt = now;
      row.events = events;
      row.classList.toggle("firing", now - row.firedAt < LIT_MS);
      row.classList.toggle("edited", input.valueAsNumber !== trigger.threshold);
      const unit = trigger.unit === "noise" ? "× noise" : picture.status.params.unit;
      setText(row.querySelector(".unit"), unit);
      setText(row.querySelector(".fired"), `${count(events)} seen`);
      setText(row.querySelector(".rule"), ruleOf(trigger));
    });
  }

  #build(name) {
    const ariaLabel = `Threshold of ${name}`;
    const input = make("input", { type: "number", step: "any", min: 0, required: true, ariaLabel });
    const onsubmit = (event) => {
      event.preventDefault();
      this.setThreshold(name, input.valueAsNumber);
    };
    const parts = [
      make("span", { className: "name" }, name),
      make("span", { className: "fired", title: "Events since the dashboard opened this stream" }),
      make("span", { className: "rule" }),
      make("label", {}, input, make("span", { className: "unit" })),
      make("button", {}, "Set"),
    ];
    return make("li", {}, make("form", { onsubmit }, ...parts));
  }
}

function ruleOf({ roi, rois, threshold, release, refractory }) {
  const subject = roi ?? `The weighted sum of ${rois.length > 3 ? `${count(rois.length)} ROIs` : rois.join(", ")}`;
  const rest = refractory ? `, refractory ${number(refractory)} s` : "";
  return `${subject} reaches ${threshold}; rearms at ${number(release ?? threshold / 2)}${rest}`;
}
