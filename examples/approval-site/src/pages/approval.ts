import { html } from "hono/html";
import type { Approval } from "../approvals.js";
import { type Html, messagePage, page, row } from "./layout.js";

export function approvalPage({ id, service, display }: Approval, options: object): Html {
  const { title, summary, riskNotice } = display;
  return page(
    title,
    html`<p class="from">${service} asks you to approve</p>
      <h1>${title}</h1>
      <section id="summary" class="card">${sentences(summary)}</section>
      ${riskNotice && html`<section id="risk" class="warning">${sentences(riskNotice)}</section>`}
      <div class="choice">
        <button class="quiet" data-post="/approve/${id}/decline">Decline</button>
        <button data-post="/approve/${id}" data-get="${JSON.stringify(options)}">
          Approve with passkey
        </button>
      </div>`,
  );
}

export function answeredPage({ display, answer }: Approval): Html {
  return answer.status === "approved"
    ? messagePage("good", "Approved", `You approved “${display.title}”. Go back to your agent.`)
    : messagePage("bad", "Declined", `“${display.title}” was declined.`);
}

/** Every word, in order, a sentence to a line. No name holds a space, so none can start a line. */
function sentences(text: string): Html[] {
  return text.split(/(?<=\.) /).map((sentence) => {
    const [, label, value] = sentence.match(/^([A-Z][a-z ]{0,24}): (.*)\.$/s) ?? [];
    if (!label || !value) return html`<p>${sentence}</p>`;
    return row(label, label === "Expires" ? value.replace(/T(.*)Z$/, " $1 UTC") : value);
  });
}
