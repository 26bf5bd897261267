// What kept answers hold and have served.

import { byId, bytes, count, counted, hint, html } from "./dom.js";

const WAYS = {
  repeated: "Exact repeats",
  covered: "Served from kept rows",
  partial: "Only the difference shipped",
  shared: "Shared another's trip",
};

const line = (name, figure) => html("tr", {}, html("td", {}, name), html("td", { class: "number" }, figure));
const table = (lines) => html("table", {}, html("tbody", {}, lines));

export function showAnswers({ answers }, { kept = [] }) {
  byId("answers").hidden = !answers;
  if (answers) {
    byId("answer-summary").textContent = `${counted(answers.kept, "answer")}, ${bytes(answers.used_bytes)}`;
    const ways = Object.entries(WAYS).map(([way, name]) => line(name, count(answers[way])));
    const held = kept.map((each) => line([each.table, hint(counted(each.answers, "answer"))], bytes(each.bytes)));
    byId("answer-figures").replaceChildren(table([...ways, ...held]));
  }
}
