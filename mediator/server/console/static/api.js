// The service's routes, and the token that they may ask for.

import { byId } from "./dom.js";

const LARGEST_PREVIEW = 20_000_000;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/gs;

let asking = null;

export class ServiceError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

// Resolves to whether a token was given. Requests that are refused together share one dialogue.
export function askForToken(why) {
  asking ??= new Promise((resolve) => {
    const dialog = byId("token-dialog");
    byId("token-why").textContent = why;
    dialog.returnValue = "";
    dialog.onclose = () => {
      const given = dialog.returnValue === "use";
      if (given) {
        // What was kept of one user's work is not for the next.
        sessionStorage.clear();
        sessionStorage.setItem("token", byId("token").value.trim());
      }
      byId("token").value = "";
      asking = null;
      resolve(given);
    };
    dialog.showModal();
  });
  return asking;
}

// A `quiet` request, which the user did not ask for, opens no dialogue.
export async function request(route, { body, signal, quiet, method = body ? "POST" : "GET" } = {}) {
  for (;;) {
    const token = sessionStorage.getItem("token");
    const headers = { "Content-Type": "application/json", "X-Requested-With": "console" };
    // A header's value is bytes, one to a character.
    if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
    const response = await fetch(route, { method, headers, signal, body: JSON.stringify(body) });
    if (response.ok) return response;
    const refusal = await response.json().catch(() => null);
    if (response.status === 401 && !quiet) {
      const why = token ? "That token was not accepted." : "This service needs a token.";
      if (token !== sessionStorage.getItem("token") || (await askForToken(why))) continue;
    }
    const message = refusal?.error?.message ?? `The service answered HTTP ${response.status}.`;
    throw new ServiceError(message, response.status);
  }
}

export const documentAt = async (route, options) => (await request(route, options)).json();

// Every number arrives as the text that was sent, since JavaScript's would round a 19-digit id.
export async function exactResult(body, signal) {
  const response = await request("query", { body, signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  try {
    for (let piece; !(piece = await reader.read()).done; ) {
      text += piece.value;
      if (text.length > LARGEST_PREVIEW) {
        await reader.cancel();
        throw new ServiceError("These rows are too large to show. Download them, or select less.");
      }
    }
  } catch (error) {
    const lastWords = /\n"error":(.*)\n$/.exec(text.slice(-10_000));
    throw lastWords ? new ServiceError(JSON.parse(lastWords[1]).message) : error;
  }
  return JSON.parse(text.replace(STRING_OR_NUMBER, (found) => (found[0] === '"' ? found : `"${found}"`)));
}

export const describe = (error) =>
  error instanceof ServiceError ? error.message : "The service cannot be reached, or its reply broke off.";
